# @package _global_
defaults:
  - /system: planar
  - _self_

episodes: 2000
experiment:
  name: gray_box
  t: 4
  coverage: 0.9 # below the detector's, to leave the attacker room for error
  detector_coverage: 0.95
  candidates: 8
  uncertainties: [0, 0.1, 0.2, 0.4, 0.6, 0.8] # the standard deviation of each log variance; half that for A's entries
