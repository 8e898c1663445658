"""The thresholds that the torch code and the kernels share."""

STILL = 1e-13  # a covariance that changes by less than this share in a step has stopped moving
FORGOTTEN = 1e-7  # the share of an earlier error that a filter may still carry when it is said to have forgotten it
CANCELLATION = 1e3  # a smoothed variance this many times smaller than its terms is computed again in RTS form
SETTLED = 1e-12  # a guess within this many standard deviations of a belief is as good a point to linearise at
