"""A cell model in the terms of other simulators, both of which count a discharge as positive."""

MARK = "Exported by bench-bms"
# Both simulators describe a pair by R and C, so an R of zero needs a stand-in.
LEAST_OHM = 1e-9
