// Tables that sort by any column, and whose rows can be picked for the map.

const MULTIPLES = { million: 1e6, billion: 1e9, trillion: 1e12 };

/** What a cell sorts by: the number that it shows, or else its text. */
function sortKey(cell) {
  const found = cell.textContent.replaceAll(",", "").match(/^([-+]?[\d.]+(?:e[-+]?\d+)?)(?:%| to \d+| (\w+illion))?$/);
  return found ? Number(found[1]) * (MULTIPLES[found[2]] ?? 1) : cell.textContent;
}

function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const rows = [...body.rows].map((row) => ({ row, key: sortKey(row.cells[header.cellIndex]) }));
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const isText = ({ key }) => typeof key === "string"; // such as n/a, which stays last among numbers
  const compare = (a, b) => (isText(a) ? a.key.localeCompare(b.key, "en", { numeric: true }) : a.key - b.key);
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
