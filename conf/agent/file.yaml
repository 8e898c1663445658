source: file
path: ??? # a Stable-Baselines3 .zip
normalization: true # a VecNormalize .pkl; true looks beside the checkpoint, false does without
