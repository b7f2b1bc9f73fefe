// Draws each .ct-chart from the JSON beside its canvas (usage/admin/widgets/charts.py), with the Chart.js that Unfold bundles.
(() => {
  const LONGEST_LABEL = 24;

  const themeColour = (name) => getComputedStyle(document.body).getPropertyValue(name).trim();
  const text = () => themeColour("--ct-muted");
  const line = () => themeColour("--ct-line");

  function tickLabel(sign, value, ticks) {
    const step = ticks.length > 1 ? ticks[1].value - ticks[0].value : 1;
    const places = Number.isInteger(step) ? 0 : Math.min(Math.max(2, Math.ceil(-Math.log10(step) - 1e-9)), 12);
    return `${sign}${value.toLocaleString("en-US", { minimumFractionDigits: places, maximumFractionDigits: places })}`;
  }

  function draw(box) {
    const drawing = JSON.parse(box.querySelector("script").textContent);
    const pointed = (chart, event) =>
      chart.getElementsAtEventForMode(event, "nearest", { intersect: drawing.type === "bar" }, false)[0];

    function openRows(event, _, chart) {
      const point = pointed(chart, event);
      const narrowing = point && drawing.narrowings[point.index];
      if (!narrowing) return;
      const url = new URL(drawing.series[point.datasetIndex].url, location.href);
      for (const [name, value] of Object.entries(narrowing)) {
        if (value === null) url.searchParams.delete(name);
        else url.searchParams.set(name, value);
      }
      location.assign(url);
    }

    const [labelAxis, costAxis] = drawing.horizontal ? ["y", "x"] : ["x", "y"];
    if (drawing.horizontal) box.style.height = `${5 + 1.3 * drawing.labels.length}rem`;
    const shortLabel = (_, index) => {
      const label = drawing.labels[index];
      return label.length > LONGEST_LABEL ? `${label.slice(0, LONGEST_LABEL - 1)}…` : label;
    };

    return new Chart(box.querySelector("canvas"), {
      type: drawing.type,
      data: {
        labels: drawing.labels,
        datasets: drawing.series.map((series) => ({
          label: series.label,
          data: series.heights,
          backgroundColor: series.colour,
          borderColor: series.colour,
          maxBarThickness: 48,
          pointRadius: 2,
          spanGaps: true,
        })),
      },
      options: {
        animation: false,
        maintainAspectRatio: false,
        indexAxis: labelAxis,
        interaction: { mode: "index", axis: labelAxis, intersect: false },
        onClick: openRows,
        onHover: (event, _, chart) => (chart.canvas.style.cursor = pointed(chart, event) ? "pointer" : ""),
        scales: {
          [labelAxis]: {
            stacked: true,
            grid: { display: false },
            ticks: { color: text, callback: shortLabel, maxRotation: 0, autoSkip: !drawing.horizontal, autoSkipPadding: 24 },
          },
          [costAxis]: {
            stacked: true,
            beginAtZero: true,
            border: { display: false },
            grid: { color: line },
            ticks: { color: text, callback: (value, _, ticks) => tickLabel(drawing.sign ?? "$", value, ticks), maxTicksLimit: 6 },
          },
        },
        plugins: {
          legend: {
            display: drawing.legend,
            position: "bottom",
            labels: { boxWidth: 10, boxHeight: 10, color: text },
          },
          tooltip: {
            filter: (item) => item.raw,
            callbacks: {
              label: (item) => `${item.dataset.label}: ${drawing.series[item.datasetIndex].texts[item.dataIndex]}`,
            },
          },
        },
      },
    });
  }

  addEventListener("load", () => {
    const charts = [...document.querySelectorAll(".ct-chart")].map(draw);
    const recolour = new MutationObserver(() => charts.forEach((chart) => chart.update()));
    recolour.observe(document.documentElement, { attributeFilter: ["class"] });
  });
})();
