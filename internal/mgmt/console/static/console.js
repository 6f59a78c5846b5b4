// Every page works without this script. It says when an answer takes a while, and refreshes the fleet's page in place,
// so that nothing that is being typed is lost.
"use strict";

const notice = document.getElementById("notice");

function say(text) {
  notice.textContent = text;
  notice.hidden = !text;
}

document.addEventListener("submit", (event) => say(event.target.dataset.wait));
document.addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (link && link.pathname === "/subscriber" && !event.ctrlKey && !event.metaKey) {
    say(link.dataset.wait || "Watching this home's packets at every relay…");
  }
});
window.addEventListener("pageshow", () => say(""));

async function refresh() {
  const old = document.getElementById("live");
  try {
    const answer = await fetch(location.pathname, { signal: AbortSignal.timeout(30000) });
    const next = new DOMParser().parseFromString(await answer.text(), "text/html").getElementById("live");
    const focused = [...old.querySelectorAll("a")].indexOf(document.activeElement);
    if (!next) {
      throw new Error("it has a new token");
    }
    old.replaceWith(next);
    next.querySelectorAll("a")[focused]?.focus({ preventScroll: true });
    say("");
  } catch (error) {
    say(`The console cannot be reached (${error.message}), so this page is out of date.`);
  }
  setTimeout(refresh, 1000 * old.dataset.refresh);
}

const live = document.getElementById("live");
if (live) {
  setTimeout(refresh, 1000 * live.dataset.refresh);
}
