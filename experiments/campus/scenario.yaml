# The built-in campus already runs on the paper's eight days, which are all three splits, with a lossless battery.
extends: campus
description: The campus on its paper's eight days, in-sample
