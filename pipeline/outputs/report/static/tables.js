// Tables that sort by any column, and whose rows can be picked for the map.

const MULTIPLES = { million: 1e6, billion: 1e9, trillion: 1e12 };

/** The numbers of a cell that starts with one, as both ends of a range are. A name has none. */
function numbersIn(cell) {
  const text = cell.textContent.replace(/(\d),(?=\d{3})/g, "$1");
  if (cell.cellIndex === 0 || !/^[-+]?\.?\d/.test(text)) return [];
  const found = text.matchAll(/((?:(?<!\w)[-+])?\d*\.?\d+(?:e[-+]?\d+)?)(?: (\w+illion))?/g);
  return [...found].map(([, digits, word]) => Number(digits) * (MULTIPLES[word] ?? 1));
}

function compare(a, b) {
  const differences = a.numbers.map((number, place) => number - (b.numbers[place] ?? -Infinity));
  return differences.find(Boolean) ?? a.text.localeCompare(b.text, "en", { numeric: true });
}

function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const cells = [...body.rows].map((row) => row.cells[header.cellIndex]);
  const rows = cells.map((cell) => ({ row: cell.parentElement, text: cell.textContent, numbers: numbersIn(cell) }));
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const isText = ({ numbers }) => !numbers.length; // such as n/a, which stays last among numbers
  rows.sort((a, b) => isText(a) - isText(b) || sign * compare(a, b));
  for (const other of header.parentElement.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  body.append(...rows.map(({ row }) => row));
}

document.addEventListener("click", ({ target }) => {
  const [header, button] = [target.closest(".sortable th"), target.closest("[data-pick]")];
  if (header) sortBy(header);
  if (button) {
    const { pick: kind, key, map } = button.dataset;
    document.dispatchEvent(new CustomEvent("pick", { detail: { kind, key, map } }));
  }
});

// Paper cannot be clicked, so what is folded away is opened for it.
addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details:not([open], #picked-details)")];
  for (const details of folded) details.open = true;
  addEventListener("afterprint", () => folded.forEach((details) => (details.open = false)), { once: true });
});
