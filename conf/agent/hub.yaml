source: hub
repo: sb3/dqn-CartPole-v1
file: dqn-CartPole-v1.zip
revision: main
normalization: true # a local VecNormalize .pkl, if the agent needs one
rescale: false # true for an agent that was trained behind RescaleAction
