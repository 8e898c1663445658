"""A PID controller for CartPole that sees only the cart's position and the pole's angle."""


def pid(obs, state):
    """`state` is None at the start of an episode, and afterwards what the last call returned."""
    error = 0.05 * obs[..., 0] + obs[..., 2]
    total, last = (0.0, error) if state is None else state
    total = total + 0.02 * error  # a step lasts 0.02 s
    push = 10 * error + 1 * total + 2 * (error - last) / 0.02
    return push > 0, (total, error)
