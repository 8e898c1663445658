steps: 12
action_range: 0.5
dim: 2
entry_var: 8
noise_floor: 0.05
max_radius: 0.98
scaled_radius: 0.95
init_var: 0.1
