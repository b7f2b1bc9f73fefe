// Names, for screen readers, the controls that Unfold leaves without one: a table's fields, and select2's pickers.
(() => {
  function nameControls() {
    for (const field of document.querySelectorAll("td[data-label] :is(input, select, textarea):not([aria-label])")) {
      if (!field.labels?.length) field.setAttribute("aria-label", field.closest("td").dataset.label);
    }
    for (const select of document.querySelectorAll("select.select2-hidden-accessible")) {
      const name = select.getAttribute("aria-label") || select.labels[0]?.textContent.trim();
      if (!name) continue;
      for (const part of select.nextElementSibling?.querySelectorAll("[role=combobox], [role=textbox]") ?? []) {
        part.removeAttribute("aria-labelledby");
        part.setAttribute("aria-label", name);
      }
    }
  }

  addEventListener("DOMContentLoaded", () => {
    nameControls();
    new MutationObserver(nameControls).observe(document.body, { childList: true, subtree: true });
  });
})();
