// Joins the range inputs that starlib.widgets.explore writes to the frames it drew beforehand.
for (const figure of document.querySelectorAll(".explore")) {
  const frames = JSON.parse(figure.querySelector("script").textContent);
  const sliders = [...figure.querySelectorAll("input")];

  const show = () => {
    let frame = 0;
    for (const slider of sliders) {
      const stops = JSON.parse(slider.dataset.stops);
      const text = stops[slider.valueAsNumber];
      slider.nextElementSibling.textContent = text;
      slider.setAttribute("aria-valuetext", text);
      frame = frame * stops.length + slider.valueAsNumber;
    }
    figure.querySelector("img").src = frames[frame];
  };

  figure.addEventListener("input", show);
  show();

  // Fetch the other frames once the figure is in sight, so that dragging never waits.
  new IntersectionObserver((entries, observer) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    figure.fetched = frames.map((src) => Object.assign(new Image(), { src }));
    observer.disconnect();
  }).observe(figure);
}
