// The curves of the place that is picked, as two charts and as a table.

const RUN_NAMES = { uncontrolled: "without control", controlled: "with control", planned: "under your plan" };
const DASHES = { uncontrolled: "dashed", controlled: "solid", planned: "dotted" };

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/** Gives the function that shows a title and some curves, each with a label, values, a colour and dashes. */
function chart(holder, data) {
  const source = new Bokeh.ColumnDataSource({ data: { xs: [], ys: [], colour: [], dashes: [] } });
  const points = new Bokeh.ColumnDataSource({ data: { x: [], y: [], colour: [] } });
  const heights = new Bokeh.Range1d({ start: 0, end: 1 });
  const plot = Bokeh.Plotting.figure({
    sizing_mode: "stretch_both",
    tools: "",
    toolbar_location: null,
    y_range: heights,
    x_axis_label: `Time (${data.timeUnit}s)`,
  });
  plot.xaxis.axis_label_text_font_style = "normal";
  const field = (name) => ({ field: name });
  const style = { line_color: field("colour"), line_dash: field("dashes"), line_width: 2 };
  plot.multi_line({ xs: field("xs"), ys: field("ys"), ...style, source });
  plot.scatter({ x: field("x"), y: field("y"), color: field("colour"), size: 5, source: points });
  Bokeh.Plotting.show(plot, holder);

  return (title, curves) => {
    // A control holds from one step to the next. Between two saved ends of a state, a line would be invented.
    const stairs = ({ values }) => values.flatMap((value, step) => [[data.times[step], value], [data.times[step + 1], value]]);
    const plain = ({ values }) => values.map((value, step) => [data.times[step], value]);
    const lines = curves.map((curve) => (curve.holds ? stairs(curve) : data.times.length > 2 ? plain(curve) : []));
    const marked = curves.filter((curve) => !curve.holds).flatMap((curve) => plain(curve).map((at) => [...at, curve.colour]));
    source.data = {
      xs: lines.map((line) => line.map(([time]) => time)),
      ys: lines.map((line) => line.map(([, value]) => value)),
      colour: curves.map((curve) => curve.colour),
      dashes: curves.map((curve) => curve.dashes),
    };
    points.data = { x: marked.map((at) => at[0]), y: marked.map((at) => at[1]), colour: marked.map((at) => at[2]) };
    const known = curves.flatMap((curve) => curve.values).filter(Number.isFinite);
    const [least, most] = [Math.min(...known), Math.max(...known)];
    const spread = most - least; // the axis starts from zero, unless the curves could then not be told apart
    const [low, high] = spread > 1e-5 * most && spread < 0.1 * most ? [least, most] : [Math.min(0, least), Math.max(0, most)];
    heights.setv({ start: low - 0.02 * (high - low), end: high + 0.06 * (high - low) || 1 });

    const key = curves.map(({ label, colour, dashes }) => {
      const entry = element("span", label);
      entry.style.cssText = `--colour: ${colour}; --dashes: ${dashes}`;
      return entry;
    });
    holder.previousElementSibling.replaceChildren(element("b", title), ...key);
  };
}

function withUnit({ label, unit }) {
  return unit ? `${label} (${unit})` : label;
}

function populationCurves(data, map, layer, place) {
  return Object.keys(RUN_NAMES)
    .filter((run) => run !== "planned" || map.arrays.has(`${layer.arrays[0]} planned`))
    .map((run, position) => ({
      label: RUN_NAMES[run],
      heading: `${layer.label} ${RUN_NAMES[run]}`,
      values: data.times.map((_, step) => reader(map, layer, run, step)(place)),
      colour: data.colours.series[[1, 0, 2][position]],
      dashes: DASHES[run],
    }));
}

/** The title and curves of the second chart: a source's controls, a place's, or else a state beside the `first` chart's. */
function scheduleOf(data, map, place, source, first) {
  const curve = (label, values, position) => {
    const colour = data.colours.series[(2 + position) % data.colours.series.length];
    return { label, heading: label, values, colour, dashes: "solid", holds: true };
  };
  if (source) return ["Schedule", data.sourceControls.map((label, position) => curve(label, source.schedules[position], position))];
  const controls = data.layers.filter((layer) => layer.kind === "schedule");
  if (controls.length) {
    const values = (layer) => map.arrays.get(layer.arrays[0]).map((row) => row[place]);
    return ["Schedule", controls.map((layer, position) => curve(layer.label.split(":")[0], values(layer), position))];
  }
  const other = data.layers.findLast((layer) => layer.kind === "population" && layer !== first) ?? first;
  return [withUnit(other), populationCurves(data, map, other, place)];
}

function fillTable(table, map, curves) {
  const header = ["When", ...curves.map((curve) => curve.heading)];
  const cell = (curve, step) => (step < curve.values.length ? numberText(curve.values[step]) : "");
  table.replaceChildren();
  table.createTHead().insertRow().append(...header.map((label) => element("th", label)));
  const body = table.createTBody();
  map.when.forEach((when, step) => {
    const cells = [when, ...curves.map((curve) => cell(curve, step))].map((text) => element("td", text));
    cells.slice(1).forEach((own, column) => (own.dataset.label = header[1 + column]));
    body.insertRow().append(...cells);
  });
}
