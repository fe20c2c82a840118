// The controller's answer to "can it talk?", as `secap why` prints it.

import { html } from "./dom.js";

const STATES = { yes: "pass", partly: "warning", unknown: "pending", no: "fail" };

function problem({ cause, advice, commands, setting }) {
  const lines = [setting && [`${setting}  # in the configuration`, "secap reload"], commands].flat().filter(Boolean);
  return html("div", { class: "problem" },
    html("p", {}, cause),
    advice && html("p", { class: "faint" }, advice),
    lines.length > 0 && html("pre", {}, lines.join("\n")));
}

export const explanation = (why) =>
  why && html("div", { id: "why", class: STATES[why.talks] },
    html("p", {}, html("b", {}, why.summary)), why.problems.map(problem));
