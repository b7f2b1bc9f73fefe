// How every form of the admin is sent.
(() => {
  const DOUBLE_CLICK_MS = 2000;
  let lastSent = {};
  let usingKeys = false;

  // The server would carry a repeat out only once, but the browser would drop the first answer, which may hold a new key.
  addEventListener("submit", (event) => {
    const form = event.target;
    if (event.defaultPrevented || form.getAttribute("method")?.toLowerCase() !== "post") return;
    if (form === lastSent.form && event.timeStamp - lastSent.at < DOUBLE_CLICK_MS) event.preventDefault();
    else lastSent = { form, at: event.timeStamp };
  });
  addEventListener("pageshow", () => (lastSent = {}));

  // After Back a browser restores the choice that was made last, above figures that are for the one before it.
  const filters = () => document.querySelectorAll("form[method=get i]");
  addEventListener("DOMContentLoaded", () => filters().forEach((form) => form.setAttribute("autocomplete", "off")));
  addEventListener("pageshow", ({ persisted }) => persisted && filters().forEach((form) => form.reset()));

  // An arrow key changes a list at every step, so someone who uses the keyboard goes on when they are ready.
  addEventListener("keydown", () => (usingKeys = true));
  for (const name of ["pointerdown", "focusout"]) addEventListener(name, () => (usingKeys = false));

  // A choice from a list with data-submits sends its form, and one with data-then="NAME" leads to that field.
  addEventListener("change", ({ target }) => {
    if (usingKeys) return;
    if ("submits" in target.dataset) target.form.requestSubmit();
    if (target.dataset.then) target.form.elements[target.dataset.then].focus();
  });
})();
