defaults:
  - _self_
  - agent: bundled
  - experiment: cartpole

seed: 0
device: cpu # or cuda, cuda:N
dtype: float64 # of the filter and the attacks; an agent's network stays in float32
episodes: 250 # episodes, systems or series; each experiment sets its own
threads: 1 # the same under every launcher, so results agree and parallel jobs do not compete
workers: null # processes that share a closed-loop run's conditions; by default up to 2, and 1 in a sweep
pdf: false # also write figures as PDF

hydra:
  job:
    name: advssm
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_${hydra.runtime.choices.experiment}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_sweep
    subdir: ${hydra.job.num}
  job_logging:
    formatters:
      plain:
        format: "%(levelname)s: %(message)s"
    handlers:
      console:
        formatter: plain
        stream: ext://sys.stderr
      file:
        encoding: utf-8
    loggers:
      advssm: {level: INFO}
      advssm_torch: {level: INFO}
    root:
      level: WARNING
  help:
    app_name: advssm
    header: |
      advssm [key=value ...]        run an experiment
      advssm -m key=a,b ...         run a sweep
      advssm gather FOLDER          join a sweep's summaries into one table
      advssm redraw FOLDER [--pdf]  draw a run's figures again from its tables
