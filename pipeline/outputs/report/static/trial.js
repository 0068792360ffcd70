// The controls with which a plan is tried. Every name goes into the page as text.
(() => {
  const data = JSON.parse(document.getElementById("trial-data").textContent), model = trialModel(data);
  const { zones, sources, measures } = data, part = (id) => document.getElementById(`trial-${id}`);
  const targets = zones.map((zone) => zone.target), refreshers = [];
  let plan = structuredClone(model.best);

  const number = (value, digits = 3) => value.toLocaleString("en", { maximumSignificantDigits: digits });
  const percent = (share) => `${number(100 * share, 2)}%`;
  const money = (amount) => (data.currency.length === 1 ? data.currency + number(amount) : `${number(amount)} ${data.currency}`.trim());
  const chanceInWords = (chance) => (chance === null ? "" : chance >= 0.995 ? "over 99%" : chance < 0.005 ? "under 1%" : `${Math.round(100 * chance)}%`);

  function element(tag, properties = {}, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  // Each cell is a text, an element, or a function that gives its text from the outcome.
  function addRow(table, cells) {
    const row = part(table).tBodies[0].insertRow();
    for (const content of cells) {
      const cell = row.insertCell();
      if (cell.cellIndex) cell.dataset.label = part(table).tHead.rows[0].cells[cell.cellIndex].textContent;
      if (typeof content === "function") refreshers.push((now) => (cell.textContent = content(now)));
      else cell.append(content);
    }
    return row;
  }

  function refresh() {
    const now = model.outcome(plan), [unit, size] = data.loadUnit, removed = `${number(now.removed / size)} ${unit}`;
    refreshers.forEach((refresher) => refresher(now));
    const missed = zones.filter((zone, own) => !model.meets(zone, now.levels[own] * (1 - data.error), targets[own]));
    const verdict = missed.length ? ` It misses ${missed.map((zone) => zone.name).join(", ")}.` : targets.some((own) => own !== null) ? " It meets every target." : "";
    part("cost").textContent = `This plan removes ${removed}, and costs ${money(now.cost)} a year, against ${money(data.cost)} for the best.${verdict}`;
    part("cost").dataset.cost = now.cost;
  }

  function follow(other) {
    plan = structuredClone(other);
    refresh();
  }

  function control(properties, read, write) {
    const input = element("input", properties), key = properties.type === "checkbox" ? "checked" : "value";
    input.addEventListener("input", () => (write(+input[key]), refresh()));
    refreshers.push(() => (input[key] = read()));
    return input;
  }

  zones.forEach((zone, own) => {
    const target = element("input", { type: "number", min: 0, step: "any", value: zone.target === null ? "" : +zone.target.toPrecision(4), ariaLabel: `Target of ${zone.name}` });
    target.addEventListener("change", () => {
      targets[own] = +target.value > 0 ? +target.value : null;
      const found = model.cheapest(targets);
      part("found").textContent = found
        ? `These targets cost ${measures.length ? "at most about" : "about"} ${money(model.outcome(found).cost)} a year, with the plan below.`
        : "No plan was found that meets these targets.";
      follow(found ?? plan);
    });
    const row = addRow("zones", [
      zone.name, target, number(zone.today, 4), number(zone.level, 4), (now) => number(now.levels[own], 4),
      () => chanceInWords(model.chance(zone, zone.level, targets[own])), (now) => chanceInWords(model.chance(zone, now.levels[own], targets[own])),
    ]);
    refreshers.push((now) => Object.assign(row.dataset, { level: now.levels[own], chance: model.chance(zone, now.levels[own], targets[own]) }));
  });

  const bestCuts = model.outcome(model.best).cuts;
  sources.forEach((source, own) => {
    if (!source.isFree) return;
    const range = { type: "range", min: 0, max: source.most, step: "any", ariaLabel: `Cut of ${source.name}` };
    addRow("sources", [source.name, control(range, () => plan.cuts[own], (cut) => (plan.cuts[own] = cut)), (now) => percent(now.cuts[own]), percent(bestCuts[own])]);
  });

  measures.forEach((measure, own) => {
    const kind = measure.is_divisible ? { type: "range", min: 0, max: 1, step: "any" } : { type: "checkbox" };
    const input = control({ ...kind, disabled: measure.locked !== 0, ariaLabel: measure.name }, () => plan.chosen[own], (share) => {
      const rivals = measures.flatMap((other, place) => (measure.group && other.group === measure.group && place !== own ? [place] : []));
      if (rivals.some((place) => measures[place].locked > 0)) return;
      if (share) rivals.forEach((place) => (plan.chosen[place] = 0));
      plan.chosen[own] = share;
    });
    const removes = measure.efficiency ? percent(measure.efficiency) : `${number(measure.removes / data.loadUnit[1])} ${data.loadUnit[0]}`;
    addRow("measures", [measure.name, input, measure.chosen === 1 ? "yes" : measure.chosen ? percent(measure.chosen) : "", sources[measure.source_position].name, removes, money(measure.full_cost)]);
  });

  function offer(id, file, rows) {
    const cell = (value) => (typeof value === "string" ? `"${(/^\s*[=+\-@]/.test(value) ? "'" : "") + value.replaceAll('"', '""')}"` : value);
    part(id)?.addEventListener("click", () => {
      const text = "\ufeff" + rows().map((row) => row.map(cell).join(",")).join("\n") + "\n";
      element("a", { href: URL.createObjectURL(new Blob([text], { type: "text/csv" })), download: file }).click();
    });
  }
  offer("save-cuts", "cuts.csv", () => [["name", data.control], ...sources.flatMap((source, own) => (source.isListed ? [[source.name, plan.cuts[own]]] : []))]);
  offer("save-measures", "chosen.csv", () => [["measure", "chosen"], ...measures.map((measure, own) => [measure.name, plan.chosen[own]])]);
  part("best").addEventListener("click", () => follow(model.best));
  part("none").addEventListener("click", () => follow(model.none));
  refresh();
})();
