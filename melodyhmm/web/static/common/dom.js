// Finding and making elements. File names and labels are only ever set as text, never as markup.

export const element = (id) => document.getElementById(id);

// Makes an element with some properties. A child that is a string becomes text.
export function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function fromTemplate(id) {
  return element(id).content.firstElementChild.cloneNode(true);
}

export function addShape(svg, tag, attributes) {
  const shape = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  svg.append(shape);
  return shape;
}

// Checks whether a key belongs to a field or a dialog, and so is no command of the page.
export function isTyping(event) {
  return Boolean(event.target.closest("input, select, textarea, dialog"));
}

// Lets a button open a file input, and hands the chosen files on. The same file can be chosen twice in a row.
export function onFilesChosen(buttonId, inputId, take) {
  const input = element(inputId);
  element(buttonId).addEventListener("click", () => input.click());
  input.addEventListener("change", () => {
    const files = [...input.files];
    input.value = "";
    if (files.length) take(files);
  });
}

export function showPager(pager, page, pages, turn) {
  const [previous, label, next] = pager.children;
  pager.hidden = pages < 2;
  label.textContent = `Page ${page} of ${pages}`;
  previous.disabled = page <= 1;
  previous.onclick = () => turn(page - 1);
  next.disabled = page >= pages;
  next.onclick = () => turn(page + 1);
}
