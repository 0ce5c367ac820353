# Scenarios from `marl-grid init` extend this one, so it never changes: a better one gets a new name.
extends: site
description: The site with a charge on each month's highest import

parameters:
  peak_price: 10  # per kW

components:
  grid: {peak_price: "${peak_price}"}

agents:
  ems:
    observe:
      peak: {signal: grid.peak_kw, offset: "${load_kw}", scale: "${load_kw}"}
