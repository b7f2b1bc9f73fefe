// Keeps the sentence above a budget's form, and whom it would refuse, in step with what is typed.
addEventListener("DOMContentLoaded", () => {
  const WAIT_MS = 300;
  const preview = document.getElementById("budget-preview");
  const form = preview?.closest("form");
  if (!form?.elements.whose) return;
  let timer, asking;

  async function show() {
    asking?.abort();
    asking = new AbortController();
    const fields = new URLSearchParams(new FormData(form));
    fields.delete("csrfmiddlewaretoken");
    fields.set("id", preview.dataset.id);
    try {
      const reply = await fetch(`${preview.dataset.url}?${fields}`, { signal: asking.signal, redirect: "error" });
      if (!reply.ok) throw new Error(reply.statusText);
      preview.innerHTML = await reply.text();
    } catch (error) {
      if (error.name !== "AbortError") preview.textContent = "The preview could not be loaded.";
    }
  }

  function showSoon() {
    clearTimeout(timer);
    timer = setTimeout(show, WAIT_MS);
  }

  // The tenant's picker tells only jQuery of a change, and the date's calendar only gives its field the focus.
  django.jQuery(form).on("input change focusin", showSoon);
  if (!preview.dataset.current) show();
});
