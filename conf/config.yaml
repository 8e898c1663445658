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
  output_subdir: null # the command writes .hydra itself, once it knows that the folder holds no other run
  job:
    name: advssm
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_${hydra.runtime.choices.experiment}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_sweep
    subdir: ${hydra.job.num}
  callbacks:
    gather: {_target_: advssm_torch.cli.GatherAtEnd}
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
    template: |
      advssm finds attacks by plausible sensor readings, and defends against them.

      Audit an agent, on a built-in task or on any Gymnasium task:
        advssm experiment=worst_case agent.path=dqn-CartPole-v1.zip
        advssm experiment=worst_case task=gym task.id=LunarLander-v3 agent.path=A.zip
        advssm experiment=first_look task=gym task.id=Hopper-v5 agent.path=A.zip
      Train a defense for it, and with experiment.train_agent=true the agent too:
        advssm experiment=harden agent.path=dqn-CartPole-v1.zip
      Audit the log of a drone, a robot or a receiver, or a table:
        advssm experiment=audit data.path=flight.ulg
      Run the paper's CartPole experiment, or compare agents in a sweep:
        advssm
        advssm -m experiment=worst_case agent.path=A.zip,B.zip
        advssm gather FOLDER            join the sweep into one table and figure

      Results go to outputs/, and `tensorboard --logdir outputs` shows them.
        hydra.run.dir=FOLDER            write there, or resume an interrupted run
        seed=1 episodes=100 workers=2   the keys that most runs need
        --cfg job                       list every key of this experiment
        advssm redraw FOLDER [--pdf]    draw a run's figures again

      docs/configuration.md lists all experiments, keys and output files.
