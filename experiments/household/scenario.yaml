# The household on Italian data of 2015 to 2019. Get them with `marl-grid data fetch gym4real`.
extends: household
name: household-italy
description: The household with an ageing battery, on a year of Italian prices and demand

series:
  pv: {dataset: gym4real, column: pv}
  load:
    dataset: gym4real
    one_of: [household-390, household-391, household-392, household-393,
             household-394, household-395, household-396, household-397]
  buy: {dataset: gym4real, column: buy, scale: "${price}"}
  sell: {dataset: gym4real, column: sell, scale: "${price}"}
  temperature: {dataset: gym4real, column: temperature}

# The test is a whole year from new. Its ageing cost depends only on the total damage, so whenever a little more is
# done, it costs what it would at the year's end. The short episodes of the other splits therefore start a year old.
components:
  battery: {start_health: 1, pack: {dataset: gym4real}}

splits:
  train:
    periods: [2015-01-01, 2017-12-31]
    set:
      components.battery.start_health: 0.96
      series.load.one_of: [household-370, household-371, household-372, household-373,
                           household-374, household-375, household-376, household-377,
                           household-378, household-379, household-380, household-381,
                           household-382, household-383, household-384, household-385]
  validation:
    periods: [2018-01-01, 2018-12-31]
    set:
      components.battery.start_health: 0.96
      series.load.one_of: [household-386, household-387, household-388, household-389]
  test:
    periods: [2019-01-01, 2019-12-31]
