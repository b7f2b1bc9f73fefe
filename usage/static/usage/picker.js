// An input with data-narrows="ID" hides the options of that list which lack one of the words typed.
addEventListener("input", ({ target }) => {
  const list = target.dataset.narrows && document.getElementById(target.dataset.narrows);
  if (!list) return;
  const words = target.value.toLowerCase().split(/\s+/);
  for (const option of list.options) option.hidden = !words.every((word) => option.text.toLowerCase().includes(word));
  if (list.selectedOptions[0]?.hidden) list.selectedIndex = -1;
});
