// The Connect page. It is brought up to date in place, since a reload would lose the new key.

const LIVE_PARTS = ["arrival", "sources", "problems"];
const SECONDS_BETWEEN_LOOKS = 3;
// A page that was left open looks less often.
const QUICK_LOOKS = 100;

async function refresh() {
  const response = await fetch(location.href);
  if (!response.ok) return;
  const latest = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const id of LIVE_PARTS) {
    const shown = document.getElementById(id);
    const fresh = latest.getElementById(id);
    if (shown && fresh && shown.innerHTML !== fresh.innerHTML) shown.replaceChildren(...fresh.childNodes);
  }
}

async function watch() {
  for (let looks = 0; ; looks++) {
    const seconds = looks < QUICK_LOOKS ? SECONDS_BETWEEN_LOOKS : 30;
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    // If the server is away, the next look may find it back.
    if (!document.hidden) await refresh().catch(() => {});
  }
}

for (const snippet of document.querySelectorAll(".ct-snippet")) {
  const [code, button] = snippet.children;
  button.addEventListener("click", () => {
    // The clipboard is closed to pages served over plain HTTP, where selecting is the most that can be done.
    getSelection().selectAllChildren(code);
    navigator.clipboard?.writeText(code.textContent).then(() => (button.textContent = "Copied"));
  });
}

watch();
