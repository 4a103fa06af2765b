// What the browser remembers about the way in which the user likes the page. No work is kept here.

export const isRemembered = (control) => localStorage.getItem(control.id) !== null;

// Makes a <select> or a checkbox keep its value from one visit to the next.
export function remember(control, onChange) {
  const property = control.type === "checkbox" ? "checked" : "value";
  const kept = localStorage.getItem(control.id);
  if (kept !== null) control[property] = JSON.parse(kept);
  control.addEventListener("change", () => {
    localStorage.setItem(control.id, JSON.stringify(control[property]));
    onChange();
  });
}

// Moves a <select> on to its next option, as if the user had.
export function chooseNext(select) {
  select.selectedIndex = (select.selectedIndex + 1) % select.length;
  select.dispatchEvent(new Event("change"));
}
