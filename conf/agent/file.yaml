source: file
path: ??? # a Stable-Baselines3 .zip, or a module or function as file.py:name
normalization: true # a VecNormalize .pkl; true looks beside the checkpoint, false does without
rescale: false # true for an agent that was trained behind RescaleAction
critic: null # for a module or function: its value function, as file.py:name
