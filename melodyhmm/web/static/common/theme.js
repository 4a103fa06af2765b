// Light and dark, and the theme's colours for the canvases, which cannot read a style sheet.

import { element, make } from "./dom.js";
import { remember } from "./preferences.js";

const COLOURS = ["ink", "soft", "line", "paper", "accent", "cursor", "good"];
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

export const palette = {};

function applyTheme() {
  const bySystem = systemIsDark.matches ? "dark" : "light";
  document.documentElement.dataset.theme = element("theme").value || bySystem;
  const probe = make("span");
  document.body.append(probe);
  for (const name of COLOURS) {
    probe.style.color = `var(--${name})`;
    palette[name] = getComputedStyle(probe).color;
  }
  probe.remove();
  dispatchEvent(new Event("themed"));
}

remember(element("theme"), applyTheme);
systemIsDark.addEventListener("change", applyTheme);
applyTheme();
