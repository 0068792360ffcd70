// The levels, chances and cost of any plan, and the cheapest plan for any targets. A plan has `cuts`, each source's
// own share, and `chosen`, how much of each measure it has.
function trialModel(data) {
  const { zones, sources, measures } = data;
  const sum = (values) => values.reduce((total, value) => total + value, 0);

  function along(points, share) {
    const place = Math.min(Math.max(share, 0), 1) * (points.length - 1);
    const before = Math.min(Math.floor(place), points.length - 2);
    return points[before] + (place - before) * (points[before + 1] - points[before]);
  }

  // Shares of one source multiply, and its tonnes and its own cut come on top.
  function wholeCuts(plan) {
    const left = sources.map(() => 1), more = [...plan.cuts];
    measures.forEach((measure, own) => {
      const source = measure.source_position;
      left[source] *= 1 - measure.efficiency * plan.chosen[own];
      if (measure.removes) more[source] += (measure.removes * plan.chosen[own]) / sources[source].load;
    });
    return sources.map((source, own) => Math.min(1 - left[own] + more[own], source.most));
  }

  const asUniform = (zone, cuts) => sum(zone.weights.map((weight, source) => weight * cuts[source]));
  const costOfCut = (source, cut) => along(source.costs, source.most ? cut / source.most : 0);

  // Student's distribution function, for a whole number of degrees of freedom (Abramowitz and Stegun, 26.7.3 and 4)
  function student(t, freedom) {
    const angle = Math.atan(t / Math.sqrt(freedom)), cosine = Math.cos(angle), isOdd = freedom % 2;
    let term = isOdd ? cosine : 1, series = 0;
    for (let power = isOdd; power <= freedom - 2; power += 2) {
      series += term;
      term *= (cosine * cosine * (power + 1)) / (power + 2);
    }
    return 0.5 + (isOdd ? (angle + Math.sin(angle) * series) / Math.PI : (Math.sin(angle) * series) / 2);
  }

  function chance(zone, level, target) {
    if (!zone.years || target === null) return null;
    const { count, mean, variance, observed, responseError } = zone.years;
    const scale = Math.sqrt(variance * (1 + 1 / count) + (responseError * (observed / level - 1)) ** 2) || 1e-12;
    return student((Math.log(target) - mean - Math.log(level / observed)) / scale, count - 1);
  }

  function outcome(plan) {
    const cuts = wholeCuts(plan);
    return {
      cuts,
      levels: zones.map((zone) => along(zone.curve, asUniform(zone, cuts))),
      removed: sum(sources.map((source, own) => source.load * cuts[own])),
      cost: sum(sources.map((source, own) => costOfCut(source, plan.cuts[own]))) +
        sum(measures.map((measure, own) => measure.full_cost * plan.chosen[own])),
    };
  }

  const meets = (zone, level, target) =>
    target === null ||
    (level <= target * (1 + 1e-6) && (data.reliability === null || chance(zone, level, target) >= data.reliability - 1e-5));

  // The least uniform cut that meets a target, or Infinity
  function needed(zone, target) {
    const STEPS = 4000;
    for (let step = 0; step <= STEPS; step++) if (meets(zone, along(zone.curve, step / STEPS), target)) return step / STEPS;
    return Infinity;
  }

  // Each zone's shadow price is raised in turn until its need is met: coordinate ascent on the dual.
  function cheapestCuts(needs, start) {
    const prices = zones.map(() => 0);
    const marginals = sources.map(({ costs, most }) => costs.slice(1).map((cost, point) => ((cost - costs[point]) * (costs.length - 1)) / most));
    const cutAt = (source, own, value) => {
      if (!source.isFree) return 0;
      const steps = marginals[own], spread = Math.max((steps.at(-1) - steps[0]) / (steps.length - 1), 1e-3 * steps[0], 1e-9);
      return (source.most * sum(steps.map((price) => Math.min(Math.max((value - price) / spread + 0.5, 0), 1)))) / steps.length * (value > 0);
    };
    const plan = () => ({ ...start, cuts: sources.map((source, own) => cutAt(source, own, sum(zones.map((zone, place) => prices[place] * zone.weights[own])))) });
    const dearest = 1e6 * Math.max(1, ...sources.map((source) => source.costs.at(-1)));
    for (let round = 0, isSettled = false; round < 60 && !isSettled; round++) {
      isSettled = true;
      zones.forEach((zone, place) => {
        const before = prices[place], falls = (price) => ((prices[place] = price), asUniform(zone, wholeCuts(plan())) < needs[place]);
        if (!needs[place] || !falls(0)) return void (isSettled &&= before === 0);
        let low = 1e-12 * dearest, high = dearest;
        for (let halving = 0; halving < 24; halving++) falls(Math.sqrt(low * high)) ? (low = Math.sqrt(low * high)) : (high = Math.sqrt(low * high));
        prices[place] = high;
        isSettled &&= Math.abs(high - before) <= 1e-4 * high;
      });
    }
    return plan();
  }

  // Greedy: the measure that does most for its cost is added, and then any that is not needed is dropped.
  function withMeasures(needs, start) {
    const chosen = [...start], cuts = sources.map(() => 0), now = () => wholeCuts({ cuts, chosen });
    const lacking = (whole) => zones.map((zone, place) => Math.max(needs[place] - asUniform(zone, whole), 0));
    const isOpen = (measure, own) =>
      chosen[own] < 1 && measure.locked >= 0 &&
      !(measure.group && measures.some((other, place) => place !== own && chosen[place] && other.group === measure.group));
    const plans = [];
    for (;;) {
      const whole = now(), short = lacking(whole);
      if (sources.some((source) => source.isFree) && plans.length < 30) plans.push(cheapestCuts(needs, { chosen: [...chosen] }));
      if (!sum(short)) break;
      const merits = measures.map((measure, own) => {
        const place = measure.source_position, source = sources[place];
        const cut = Math.min(measure.removes / source.load + measure.efficiency * (1 - whole[place]), source.most - whole[place]);
        const gain = sum(zones.map((zone, at) => Math.min(zone.weights[place] * cut, short[at])));
        return gain > 0 && isOpen(measure, own) ? gain / (measure.full_cost || 1e-9) : 0;
      });
      if (!Math.max(...merits)) break;
      chosen[merits.indexOf(Math.max(...merits))] = 1;
    }
    const dearestFirst = measures.map((_, own) => own).filter((own) => chosen[own] && !measures[own].locked);
    for (const own of sum(lacking(now())) ? [] : dearestFirst.sort((a, b) => measures[b].full_cost - measures[a].full_cost)) {
      const before = chosen[own];
      const shares = measures[own].is_divisible ? Array.from({ length: 100 }, (_, step) => (before * step) / 100) : [0];
      chosen[own] = shares.find((share) => ((chosen[own] = share), !sum(lacking(now())))) ?? before;
    }
    return [...plans, { cuts, chosen }];
  }

  const best = { cuts: sources.map((source) => source.cut), chosen: measures.map((measure) => measure.chosen) };
  const none = { cuts: sources.map(() => 0), chosen: measures.map((measure) => +(measure.locked > 0)) };

  // Or null, if none is found
  function cheapest(targets) {
    const needs = zones.map((zone, own) => needed(zone, targets[own]));
    if (needs.includes(Infinity)) return null;
    const found = measures.length ? [none, best].flatMap((start) => withMeasures(needs, start.chosen)) : [cheapestCuts(needs, none)];
    const isEnough = (plan) => outcome(plan).levels.every((level, own) => meets(zones[own], level * (1 - 1e-4), targets[own]));
    return [best, ...found].filter(isEnough).sort((a, b) => outcome(a).cost - outcome(b).cost)[0] ?? null;
  }

  return { outcome, chance, meets, cheapest, best, none };
}
