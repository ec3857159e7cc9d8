# Snakemake looks here first, and takes the default profile from beside this file. The rules are in workflow/.
# The plain `include:` directive would drop the included file's default target.
workflow.include("workflow/Snakefile", overwrite_default_target=True)
