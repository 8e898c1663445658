# The paper's two-dimensional system.
steps: 12
action_range: 0.5
transition: [[0.65, 0.40], [-0.15, 0.70]]
control: [[1.65, 1.40], [-0.15, 0.70]]
emission: [[1, 0], [0, 1]]
feedthrough: null
process_cov: [[0.48, -0.2325], [-0.2325, 0.21]]
obs_cov: [[0.273, 0.0525], [0.0525, 0.714]]
init_mean: [0.5, 0.5]
init_cov: 0.05
