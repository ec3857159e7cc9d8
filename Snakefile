# The clone's workflow: the rules of mpflow/workflow, on the studies of config/config.yaml.
CLONE = str(workflow.current_basedir)


configfile: f"{CLONE}/config/config.yaml"


config.setdefault("root", CLONE)

# The plain `include:` directive would drop the included file's default target.
workflow.include("mpflow/workflow/Snakefile", overwrite_default_target=True)
