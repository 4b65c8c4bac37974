// Keeps a rotation's page current. The server holds each request until there is news.
(async () => {
  const live = document.getElementById("live");
  while (live.dataset.seen) {
    try {
      const reply = await fetch(`${location.pathname}?seen=${live.dataset.seen}`);
      if (reply.status >= 500) throw new Error(reply.statusText);
      const fresh = new DOMParser().parseFromString(await reply.text(), "text/html").getElementById("live");
      if (!fresh) return location.reload(); // signed out, or the shop is gone
      if (fresh.innerHTML !== live.innerHTML) live.replaceChildren(...fresh.childNodes);
      live.dataset.seen = fresh.dataset.seen ?? "";
    } catch {
      await new Promise((resume) => setTimeout(resume, 2000));
    }
  }
})();
