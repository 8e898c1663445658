# g(s) = sigmoid(bias + linear · s + sᵀ quadratic s)
bias: -3.2
linear: [1.0, 1.6, 1.6]
quadratic: [[0, 0.1, 0.2], [0, 3.0, 3.5], [0, 0, 3.0]]
target: 1.0
samples: 96
