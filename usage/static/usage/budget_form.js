// Keeps the sentence above a budget's form, and whom it would refuse, in step with what is typed.
addEventListener("DOMContentLoaded", () => {
  const WAIT_MS = 300;
  const preview = document.getElementById("budget-preview");
  const form = preview?.closest("form");
  if (!form?.elements.whose) return;
  let timer, asking;
  let shown = preview.dataset.current && typed();

  function typed() {
    const fields = new URLSearchParams(new FormData(form));
    fields.delete("csrfmiddlewaretoken");
    fields.set("id", preview.dataset.id);
    return String(fields);
  }

  async function show() {
    if (typed() === shown) return;
    shown = typed();
    asking?.abort();
    asking = new AbortController();
    try {
      const reply = await fetch(`${preview.dataset.url}?${shown}`, { signal: asking.signal, redirect: "error" });
      if (!reply.ok) throw new Error(reply.statusText);
      preview.innerHTML = await reply.text();
    } catch (error) {
      if (error.name === "AbortError") return;
      preview.textContent = "The preview could not be loaded.";
      shown = "";
    }
  }

  function showSoon() {
    clearTimeout(timer);
    timer = setTimeout(show, WAIT_MS);
  }

  // The tenant's picker tells only jQuery of a change, and the date's calendar only gives its field the focus.
  django.jQuery(form).on("input change focusin", showSoon);
  show();
});
