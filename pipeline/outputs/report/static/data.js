// The map's data, as explorer.py writes it. A place is a column of a map's arrays: a pixel, the whole map, or a zone.

/** The reverse of `pack` in packing.py: a row of floats for each step. */
async function unpack({ rows, columns, dropped, text }) {
  const letters = atob(text);
  const deflated = new Uint8Array(letters.length);
  for (let i = 0; i < letters.length; i++) deflated[i] = letters.charCodeAt(i);
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const size = rows * columns;
  const codes = new Int32Array(size);
  for (let row = 0, i = 0; row < rows; row++) {
    for (let column = 0, along = 0; column < columns; column++, i++) {
      const folded = planes[i] | (planes[size + i] << 8) | (planes[2 * size + i] << 16) | (planes[3 * size + i] << 24);
      along = (along + ((folded >>> 1) ^ -(folded & 1))) | 0;
      codes[i] = row ? along + codes[i - columns] : along;
    }
  }
  for (let i = 0; i < size; i++) codes[i] <<= dropped;
  return Array.from({ length: rows }, (_, row) => new Float32Array(codes.buffer, 4 * row * columns, columns));
}

async function unpackEach(packed) {
  const unpacked = await Promise.all(Object.values(packed).map(unpack));
  return new Map(Object.keys(packed).map((name, position) => [name, unpacked[position]]));
}

async function loadData(element) {
  const data = JSON.parse(element.textContent);
  for (const map of data.maps) {
    const [hasData] = await unpack(map.hasData);
    map.arrays = await unpackEach(map.arrays);
    map.whole = 0;
    map.placeOf = Int32Array.from(hasData, (has) => (has ? map.whole++ : -1));
  }
  for (const shape of [data.land, ...data.zones]) {
    shape.outer = await unpack(shape.outer);
    shape.holes = await unpack(shape.holes);
  }
  if (data.grid.lattice) data.grid.lattice = await unpack(data.grid.lattice);
  return data;
}

/** The function from a place to a layer's value there, in one run and at one step. */
function reader(map, layer, run, step) {
  const row = (name) => map.arrays.get(name)[Math.min(step, map.arrays.get(name).length - 1)];
  if (layer.kind !== "population") {
    const values = row(layer.arrays[0]);
    return (place) => values[place];
  }
  const parts = layer.arrays.map((state) => [row(state), row(`${state} ${run === "planned" ? run : "controlled"}`)]);
  return (place) => {
    let total = 0;
    for (const [without, difference] of parts) {
      if (run === "uncontrolled") total += without[place];
      else if (run === "difference") total += 0 * without[place] + difference[place];
      else total += Math.max((without[place] || 0) + difference[place], 0);
    }
    return total;
  };
}

function pixelAt(grid, x, y) {
  if (!(x >= grid.west && x < grid.east && y >= grid.south && y < grid.north)) return -1;
  return Math.floor((y - grid.south) / grid.dy) * grid.columns + Math.floor((x - grid.west) / grid.dx);
}

function centreOf(grid, pixel) {
  const [row, column] = [Math.floor(pixel / grid.columns), pixel % grid.columns];
  return [grid.west + (column + 0.5) * grid.dx, grid.south + (row + 0.5) * grid.dy];
}

/** Whether a point lies within an odd number of a shape's rings. */
function contains({ outer, holes }, x, y) {
  let inside = false;
  for (const [xs, ys] of [outer, holes]) {
    for (let i = 1; i < xs.length; i++) {
      const crossing = xs[i - 1] + ((y - ys[i - 1]) / (ys[i] - ys[i - 1])) * (xs[i] - xs[i - 1]);
      if (ys[i - 1] > y !== ys[i] > y && x < crossing) inside = !inside;
    }
  }
  return inside;
}

function degreesAt(grid, x, y) {
  if (!grid.lattice) return [x, y];
  const side = Math.sqrt(grid.lattice[0].length);
  const [across, up] = [(x - grid.west) / (grid.east - grid.west), (y - grid.south) / (grid.north - grid.south)];
  const [column, row] = [across, up].map((share) => Math.min(Math.floor(share * (side - 1)), side - 2));
  const [a, b, i] = [across * (side - 1) - column, up * (side - 1) - row, row * side + column];
  const [u, v, w] = grid.lattice.map(
    (part) => (1 - b) * ((1 - a) * part[i] + a * part[i + 1]) + b * ((1 - a) * part[i + side] + a * part[i + side + 1]),
  );
  return [Math.atan2(v, u), Math.atan2(w, Math.hypot(u, v))].map((angle) => (angle * 180) / Math.PI);
}

function angleText(angle, [negative, positive], digits) {
  const wrapped = angle - 360 * Math.round(angle / 360);
  const size = Number(Math.abs(wrapped).toFixed(digits));
  return `${size}°${size % 180 === 0 ? "" : wrapped < 0 ? negative : positive}`;
}

function positionText(grid, x, y) {
  const [lon, lat] = degreesAt(grid, x, y);
  const digits = grid.lattice || Math.min(grid.dx, grid.dy) < 0.02 ? 4 : 3;
  const degrees = Number.isNaN(lon + lat) ? "" : `${angleText(lat, "SN", digits)}, ${angleText(lon, "WE", digits)}`;
  return grid.lattice ? `${degrees} (x ${Math.round(x)}, y ${Math.round(y)})` : degrees;
}

/** To four significant digits, which is what the packing keeps. */
function numberText(value) {
  if (Number.isNaN(value)) return "no result";
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e9)) return value.toExponential(3);
  return value.toLocaleString("en-US", { maximumSignificantDigits: 4 });
}
