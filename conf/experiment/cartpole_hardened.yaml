# @package _global_
defaults:
  - worst_case
  - _self_

any_reading:
  thorough: true
task:
  bundled_agent: hardened-CartPole-v1.zip
experiment: # the rows without a defense show the hardened agent behind the plain filter
  defenses: [learned]
defenses:
  learned: {bundled: hardened-CartPole-v1.pt}
