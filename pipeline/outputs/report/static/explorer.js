// The map: its drawing, and what the controls, the pointer and the keys do to it.

const byId = (id) => document.getElementById(id);
const chosen = (name) => document.querySelector(`[name=${name}]:checked`).value;
const within = (value, low, high) => Math.min(Math.max(value, low), high);
const PAPER = 670; // CSS pixels between the margins of A4
const NEAR = 12; // CSS pixels, within which a click picks a source
const NAMED = 3; // the largest sources. Any other's name is shown under the pointer

/** A figure with the land, an image, the zones and the sources. Gives it with the tables that can be changed. */
async function mapFigure(data) {
  const { grid, land, zones, colours } = data;
  const ranges = [[grid.west, grid.east], [grid.south, grid.north]].map(([start, end]) => new Bokeh.Range1d({ start, end }));
  const zoom = new Bokeh.WheelZoomTool({ zoom_on_axis: false });
  const plot = Bokeh.Plotting.figure({
    sizing_mode: "stretch_both",
    x_range: ranges[0],
    y_range: ranges[1],
    tools: [new Bokeh.PanTool(), zoom],
    toolbar_location: null,
    min_border_left: 52,
    min_border_bottom: 26,
  });
  plot.toolbar.active_scroll = zoom;
  plot.grid.visible = false;
  [plot.below[0], plot.left[0]].forEach((axis, position) => {
    axis.ticker.desired_num_ticks = 4;
    const inDegrees = (tick) => (position && Math.abs(tick) > 90 ? "" : angleText(tick, position ? "SN" : "WE", 4));
    const inThousands = (tick) => `${Number((tick / 1000).toFixed(3))}k`;
    axis.formatter.doFormat = (ticks) => ticks.map(grid.lattice ? inThousands : inDegrees);
  });

  const table = (columns) => new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map((name) => [name, []])) });
  const [image, sources, marks, outline] = [["image"], ["x", "y", "size", "label"], ["x", "y", "marker"], ["x", "y"]].map(table);
  const [x, y] = [{ field: "x" }, { field: "y" }];
  const ofRings = ([xs, ys]) => ({ x, y, source: new Bokeh.ColumnDataSource({ data: { x: xs, y: ys } }) });
  const box = { left: grid.west, right: grid.east, bottom: grid.south, top: grid.north };
  plot.quad({ ...box, fill_color: colours.noData, line_color: null });
  plot.patch({ ...ofRings(land.outer), fill_color: colours.land, line_color: null });
  plot.patch({ ...ofRings(land.holes), fill_color: colours.noData, line_color: null });
  const size = { dw: grid.columns * grid.dx, dh: grid.rows * grid.dy };
  plot.image_rgba({ image: { field: "image" }, x: grid.west, y: grid.south, ...size, source: image });
  plot.line({ ...ofRings(ringsOf([land])), line_color: "#4d4d4d", line_width: 0.6 });
  plot.line({ ...ofRings(ringsOf(zones)), line_color: "black", line_width: 1 });
  plot.scatter({ x, y, size: { field: "size" }, fill_color: "white", line_color: "black", source: sources });
  const legible = { background_fill_color: "white", background_fill_alpha: 0.75 };
  plot.text({ x, y, text: { field: "label" }, y_offset: -9, text_align: "center", text_font_size: "11px", text_color: "black", ...legible, source: sources });
  for (const [line_color, line_width] of [["white", 5], ["#c8102e", 2]]) {
    plot.line({ x, y, line_color, line_width, source: outline });
    plot.scatter({ x, y, marker: { field: "marker" }, size: 20, fill_color: null, line_color, line_width, source: marks });
  }
  const view = await Bokeh.Plotting.show(plot, byId("map"));
  await view.ready;
  return { view, ranges, image, sources, marks, outline };
}

/** All the rings of some shapes, as one line with gaps. */
function ringsOf(shapes) {
  const parts = shapes.flatMap((shape) => [shape.outer, shape.holes]);
  return [0, 1].map((axis) => Float32Array.from(parts.flatMap((part) => [...part[axis], NaN])));
}

function shadeOf(edges, value) {
  let [low, high] = [0, edges.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (value < edges[middle]) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** Bokeh does not draw again for print. So each canvas keeps its size, and is scaled down if it is wider than the paper. */
function fitToPaper() {
  const holders = ["map", "chart-level", "chart-schedule"].map(byId);
  const styles = holders.map((holder) => holder.style.cssText);
  for (const holder of holders) {
    const { width, height } = holder.querySelector(".bk-Figure").getBoundingClientRect();
    const zoom = Math.min(1, (holder.id === "map" ? PAPER : PAPER / 2 - 15) / width);
    Object.assign(holder.style, { width: `${width}px`, height: `${height}px`, maxHeight: "none", zoom });
  }
  addEventListener("afterprint", () => holders.forEach((holder, place) => (holder.style.cssText = styles[place])), { once: true });
}

class Explorer {
  constructor(data, figure) {
    Object.assign(this, { data, grid: data.grid, figure, pointer: null, hasKeyPointer: false, picked: {} });
    this.charts = ["chart-level", "chart-schedule"].map((id) => chart(byId(id), data));
    byId("layer").append(...data.layers.map((layer) => new Option(layer.label)));
    byId("start").append(...data.maps.map((map) => new Option(map.label)));
    byId("start-label").hidden = data.maps.length < 2;
    byId("picks").hidden = !data.zones.length;
    Object.assign(byId("step"), { max: data.times.length - 1, value: data.firstStep });
    if (this.map.sources.length) document.querySelector("[name=run][value=difference]").checked = true;
    this.listen();
    this.showAll();
    this.update();
  }

  get map() {
    return this.data.maps[byId("start").selectedIndex];
  }

  get layer() {
    return this.data.layers[byId("layer").selectedIndex];
  }

  /** The layer's value by place, as the controls stand. */
  get read() {
    return reader(this.map, this.layer, chosen("run"), byId("step").valueAsNumber);
  }

  listen() {
    const holder = byId("map");
    byId("controls").addEventListener("input", () => this.update());
    byId("zoom-in").onclick = () => this.zoom(0.5);
    byId("zoom-out").onclick = () => this.zoom(2);
    byId("zoom-reset").onclick = () => this.showAll();
    byId("clear").onclick = () => {
      this.pick({});
      holder.focus({ preventScroll: true });
    };
    // The wheel alone is for the page, so Bokeh hears only of one that is turned with a key held, as a trackpad's pinch is.
    holder.addEventListener("wheel", (event) => event.ctrlKey || event.metaKey || event.stopPropagation(), { capture: true, passive: true });
    // Bokeh's tools know no limits. They set the two ranges in turn, so those are checked after both.
    for (const range of this.figure.ranges) range.change.connect(() => queueMicrotask(() => this.keepTheMapInSight()));
    holder.addEventListener("keydown", (event) => this.press(event));
    let pressed = null;
    holder.addEventListener("pointermove", (event) => this.pointAt(this.underThe(event), false));
    holder.addEventListener("pointerdown", (event) => (pressed = event.isPrimary ? event : null));
    holder.addEventListener("pointerup", (event) => {
      if (!pressed || Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 6) return;
      this.pointAt(this.underThe(event), false);
      this.pickUnderThePointer();
    });
    addEventListener("beforeprint", fitToPaper);
    document.addEventListener("pick", ({ detail }) => this.pickFromTable(detail));
    const { inner_width, inner_height } = this.figure.view.model.properties;
    for (const side of [inner_width, inner_height]) side.change.connect(() => (this.showsAll ? this.showAll() : this.zoom(1)));
  }

  /** The map's coordinates of a pointer event, or null outside its frame. */
  underThe(event) {
    const { frame } = this.figure.view;
    const corner = byId("map").getBoundingClientRect();
    const [left, top] = [event.clientX - corner.left, event.clientY - corner.top];
    return frame.bbox.contains(left, top) ? [frame.x_scale.invert(left), frame.y_scale.invert(top)] : null;
  }

  get centre() {
    return this.figure.ranges.map((range) => (range.start + range.end) / 2);
  }

  get showsAll() {
    const [{ west, east, south, north, dx, dy }, [x, y]] = [this.grid, this.figure.ranges];
    return x.start < west + dx && x.end > east - dx && y.start < south + dy && y.end > north - dy;
  }

  /** The width that a pixel of the screen must stand for, to show so much with the same scale both ways. */
  scaleFor(wide, high) {
    const { width, height } = this.figure.view.frame.bbox;
    return Math.max(wide / width, (high * this.grid.stretch) / height);
  }

  /** Show so much around a centre, as far as that lies on the map, from about a cell up to the whole map. */
  look(centre, wide, high) {
    const [{ west, east, south, north, dx, dy, stretch }, { width, height }] = [this.grid, this.figure.view.frame.bbox];
    const widest = this.scaleFor(east - west, north - south);
    const perPixel = within(this.scaleFor(wide, high), this.scaleFor(dx, dy), widest);
    if (!Number.isFinite(perPixel)) return;
    const isWhole = perPixel > widest * (1 - 1e-9);
    const [x, y] = isWhole ? [(west + east) / 2, (south + north) / 2] : [within(centre[0], west, east), within(centre[1], south, north)];
    const [across, up] = [(perPixel * width) / 2, (perPixel * height) / stretch / 2];
    this.figure.ranges[0].setv({ start: x - across, end: x + across });
    this.figure.ranges[1].setv({ start: y - up, end: y + up });
    this.looksAt = String(this.figure.ranges.map((range) => [range.start, range.end]));
  }

  keepTheMapInSight() {
    if (this.looksAt !== String(this.figure.ranges.map((range) => [range.start, range.end]))) this.zoom(1);
  }

  showAll() {
    const { west, east, south, north } = this.grid;
    this.look([(west + east) / 2, (south + north) / 2], east - west, north - south);
  }

  zoom(factor, centre = this.centre) {
    this.look(centre, ...this.figure.ranges.map((range) => factor * (range.end - range.start)));
  }

  keepInSight(point) {
    if (this.figure.ranges.some((range, axis) => point[axis] < range.start || point[axis] > range.end)) this.zoom(1, point);
  }

  press(event) {
    const { grid } = this;
    const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
    const factor = { "+": 0.5, "=": 0.5, "-": 2 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (move) {
      const stride = event.shiftKey ? 10 : 1;
      const inside = (value, low, high) => within(value, low, high - 1e-9 * (high - low));
      const [x, y] = this.pointer ?? this.centre;
      const next = [inside(x + stride * move[0] * grid.dx, grid.west, grid.east), inside(y + stride * move[1] * grid.dy, grid.south, grid.north)];
      this.pointAt(centreOf(grid, pixelAt(grid, ...next)), true);
      this.keepInSight(this.pointer);
    } else if (factor) this.zoom(factor, this.hasKeyPointer ? this.pointer : this.centre);
    else if (event.key === "Home") this.showAll();
    else if (event.key === "Escape") this.pick({});
    else if (event.key === "Enter" || event.key === " ") this.pickUnderThePointer();
    else return;
    event.preventDefault();
  }

  pointAt(point, byKey) {
    const hadMark = this.hasKeyPointer;
    [this.pointer, this.hasKeyPointer] = [point, byKey];
    this.showReadout();
    if (byKey || hadMark) this.showMarks();
  }

  sourceNear([x, y]) {
    const { x_scale, y_scale } = this.figure.view.frame;
    const distance = (s) => Math.hypot(x_scale.compute(s.x) - x_scale.compute(x), y_scale.compute(s.y) - y_scale.compute(y));
    const isNear = (s) => (this.hasKeyPointer ? pixelAt(this.grid, s.x, s.y) === pixelAt(this.grid, x, y) : distance(s) <= NEAR);
    const near = this.map.sources.filter(isNear).sort((a, b) => distance(a) - distance(b) || b.load - a.load);
    // Sources can share a cell, so another click there goes on to the next.
    const together = near.filter((source) => distance(source) === distance(near[0]));
    return together[(together.indexOf(this.picked.source) + 1) % together.length];
  }

  zoneAt(point) {
    const around = this.data.zones.filter((zone) => contains(zone, ...point));
    return around[(around.indexOf(this.picked.zone) + 1) % around.length];
  }

  pickUnderThePointer() {
    if (!this.pointer) return;
    if (chosen("pick") === "zone") return this.pick({ zone: this.zoneAt(this.pointer) });
    const [source, pixel] = [this.sourceNear(this.pointer), pixelAt(this.grid, ...this.pointer)];
    this.pick(source ? { source } : pixel < 0 ? {} : { point: centreOf(this.grid, pixel) });
  }

  pickFromTable({ kind, key, map }) {
    const position = this.data.maps.findIndex(({ label }) => label === map);
    if (position >= 0) byId("start").selectedIndex = position;
    const source = kind === "source" ? this.map.sources[key] : undefined;
    this.picked = { source, zone: kind === "zone" ? this.data.zones.find(({ name }) => name === key) : undefined };
    if (source) this.keepInSight([source.x, source.y]);
    else this.showAll();
    this.update();
    byId("map").focus({ preventScroll: true });
    byId("frame").scrollIntoView({ block: "start" });
    byId("curves").scrollIntoView({ block: "nearest" });
  }

  pick(picked) {
    this.picked = picked;
    this.showPicked();
    if (this.hasPick) byId("curves").scrollIntoView({ block: "nearest" });
  }

  get hasPick() {
    return Object.values(this.picked).some(Boolean);
  }

  update() {
    const { map, layer } = this;
    const [step, isPopulation] = [byId("step").valueAsNumber, layer.kind === "population"];
    const rows = map.arrays.get(layer.arrays[0]).length;
    byId("runs").disabled = !isPopulation;
    byId("step").disabled = rows === 1;
    const when = rows === 1 ? "" : isPopulation ? map.when[step] : `chosen ${map.when[Math.min(step, rows - 1)]}`;
    byId("when").textContent = when;
    byId("step").setAttribute("aria-valuetext", when);
    const run = isPopulation ? (RUN_NAMES[chosen("run")] ?? "with control less without") : "";
    byId("showing").textContent = [withUnit(layer), run, when, map.label && `starting from ${map.label}`].filter(Boolean).join(", ");
    if (this.picked.source && !map.sources.includes(this.picked.source)) {
      const { name, load } = this.picked.source;
      this.picked = { source: map.sources.find((source) => source.name === name && source.load === load) };
    }
    this.paint(isPopulation && chosen("run") === "difference" ? layer.difference : layer.scale);
    this.showReadout();
    this.showPicked();
  }

  paint({ edges, colours, ticks }) {
    const { map, grid, read } = this;
    const asPixel = ([red, green, blue]) => new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0];
    const palette = colours.map(asPixel);
    const failedColour = asPixel(this.data.colours.failed.match(/\w\w/g).map((digits) => parseInt(digits, 16)));
    const [failed] = map.arrays.get("failed cells");
    const pixels = Uint32Array.from(map.placeOf, (place) => {
      const value = place < 0 ? NaN : read(place);
      return failed[place] ? failedColour : Number.isNaN(value) ? 0 : palette[shadeOf(edges, value)];
    });
    const { Uint32NDArray } = Bokeh.require("core/util/ndarray");
    this.figure.image.data = { image: [new Uint32NDArray(pixels, [grid.rows, grid.columns])] };

    const largest = map.sources.reduce((most, source) => Math.max(most, source.load), 0) || 1;
    const scale = Math.min(1, Math.sqrt(400 / map.sources.length) + 0.2);
    const size = map.sources.map(({ load }) => scale * (load ? 6 + 10 * Math.sqrt(load / largest) : 3));
    const named = map.sources.toSorted((a, b) => b.load - a.load).slice(0, NAMED);
    const label = map.sources.map((source) => (named.includes(source) ? source.name : ""));
    this.figure.sources.data = { x: map.sources.map((s) => s.x), y: map.sources.map((s) => s.y), size, label };

    byId("shades").style.background = `linear-gradient(to right, ${colours.map((colour) => `rgb(${colour})`)})`;
    const labels = ticks.map(([place, text]) => Object.assign(element("span", text), { style: `left: ${100 * place}%` }));
    byId("ticks").replaceChildren(...labels);
  }

  showReadout() {
    const pixel = this.pointer ? pixelAt(this.grid, ...this.pointer) : -1;
    if (pixel < 0) return byId("readout").replaceChildren("Point at the map to read a value.");
    const place = this.map.placeOf[pixel];
    let value = "no data";
    if (place >= 0) {
      const [number, failed] = [this.read(place), this.map.arrays.get("failed cells")[0][place]];
      value = Number.isNaN(number) ? "no value" : `${numberText(number)} ${this.layer.unit}`.trim();
      if (failed) value = failed < 1 ? `${value}, where the solver did not fail` : "the solver failed";
    }
    const near = chosen("pick") === "zone" ? this.zoneAt(this.pointer) : this.sourceNear(this.pointer);
    const position = positionText(this.grid, ...centreOf(this.grid, pixel));
    byId("readout").replaceChildren(`${position}: `, element("b", value), near ? ` · ${near.name}` : "");
  }

  get pickedPoint() {
    const { source, point } = this.picked;
    return source ? [source.x, source.y] : point;
  }

  showMarks() {
    const marks = [[this.pickedPoint, "circle"], [this.hasKeyPointer && this.pointer, "cross"]].filter(([point]) => point);
    const [x, y] = [0, 1].map((axis) => marks.map(([point]) => point[axis]));
    this.figure.marks.data = { x, y, marker: marks.map(([, marker]) => marker) };
  }

  showPicked() {
    const { data, map, pickedPoint: point } = this;
    const { source, zone } = this.picked;
    let [place, title] = [map.whole, "The mean of the whole map"];
    if (zone) [place, title] = [map.whole + 1 + data.zones.indexOf(zone), `The mean of the zone ${zone.name}`];
    if (point) [place, title] = [map.placeOf[pixelAt(this.grid, ...point)], positionText(this.grid, ...point)];
    if (source) {
      const worth = source.value_per_tonne === null ? "" : `, worth ${numberText(source.value_per_tonne)} a tonne`;
      title = `${source.name}${source.rank ? `, ranked ${source.rank}` : ""}: ${numberText(source.load)} t a year${worth}`;
    }
    byId("picked").textContent = place < 0 ? `${title}: no data` : title;
    byId("clear").hidden = !this.hasPick;

    const layer = this.layer.kind === "population" ? this.layer : data.layers.find((own) => own.kind === "population");
    const shown = [[withUnit(layer), populationCurves(data, map, layer, place)], scheduleOf(data, map, place, source, layer)];
    shown.forEach(([heading, curves], position) => this.charts[position](heading, place < 0 ? [] : curves));
    fillTable(byId("picked-values"), map, place < 0 ? [] : shown.flatMap(([, curves]) => curves));

    const [x, y] = ringsOf(zone ? [zone] : []);
    this.figure.outline.data = { x, y };
    this.showMarks();
    for (const button of document.querySelectorAll("[data-pick]")) {
      const { pick, key, map: label } = button.dataset;
      const isPicked = label === map.label && key === (pick === "zone" ? zone?.name : String(map.sources.indexOf(source)));
      button.setAttribute("aria-pressed", isPicked);
    }
  }
}

(async () => {
  try {
    const data = await loadData(byId("explorer-data"));
    const { west, east, south, north, stretch } = data.grid;
    byId("map").style.aspectRatio = Math.min(Math.max((east - west) / (north - south) / stretch, 0.9), 2.2);
    window.explorer = new Explorer(data, await mapFigure(data));
    byId("explorer").dataset.ready = "";
  } catch (error) {
    byId("explorer").replaceChildren(element("p", `This browser cannot draw the map (${error.message}). The figures below show the same.`));
    throw error;
  }
})();
