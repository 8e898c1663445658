source: bundled # the agent that ships with the task
