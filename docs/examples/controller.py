"""A hand-written controller for CartPole."""


def balance(obs):
    """Push the cart towards where the pole is falling."""
    position, speed, angle, spin = obs[..., 0], obs[..., 1], obs[..., 2], obs[..., 3]
    return 0.5 * position + 1.0 * speed + 15 * angle + 3 * spin > 0  # action 1 pushes right
