# The g of the authors' released code, in which the first entry hardly counts.
defaults:
  - paper
  - _self_

linear: [0.05, 1.6, 1.6]
quadratic: [[0, 0.1, 0.08], [0, 3.0, 3.5], [0, 0, 3.0]]
