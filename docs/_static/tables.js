// A table that is wider than the page becomes a list of its rows, with each cell under its heading.
function stackWideTables() {
  for (const table of document.querySelectorAll("article table.docutils")) {
    const headings = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent.trim());
    for (const cell of table.querySelectorAll("tbody td")) {
      cell.dataset.heading = headings[cell.cellIndex] ?? "";
    }
    table.classList.remove("stacked");
    table.classList.toggle("stacked", table.offsetWidth > table.parentElement.clientWidth + 1);
  }
}

// The stacking is decided again once formulas are typeset, since they change the widths.
addEventListener("load", () => {
  stackWideTables();
  window.MathJax?.startup?.promise?.then(stackWideTables);
});
addEventListener("resize", stackWideTables);
