"""A hand-written controller for MuJoCo's InvertedPendulum."""


def force(obs):
    position, angle, speed, spin = obs[..., 0:1], obs[..., 1:2], obs[..., 2:3], obs[..., 3:4]
    return 0.3 * position + 4 * angle + 0.5 * speed + 0.7 * spin
