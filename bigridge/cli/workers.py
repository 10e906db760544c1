"""Turn the cluster options into a client that lasts as long as the command."""

import click

from bigridge.cli.options import Settings
from bigridge.errors import BigridgeError

CLUSTER_OPTIONS = ("cluster", "scheduler", "workers", "adaptive", "worker_timeout", "dry_run")


def start_workers(settings: Settings) -> None:
    """Remove the cluster options from `settings`. The client becomes Dask's active one."""
    config, scheduler, workers, adaptive, timeout, dry_run = (
        settings.pop(name) for name in CLUSTER_OPTIONS
    )
    if scheduler and (config or workers or adaptive):
        raise BigridgeError(
            "--scheduler uses workers that are already running. Leave out --cluster and --workers."
        )
    if dry_run and not config:
        raise BigridgeError(
            "--dry-run prints the job script of a batch cluster. Add --cluster FILE."
        )
    if adaptive and not workers:
        raise BigridgeError("--adaptive needs the most workers to start. Add --workers N.")
    if not (config or scheduler or workers):
        return
    from bigridge.engine import clusters

    context, patience = click.get_current_context(), {"timeout": timeout} if timeout else {}
    if dry_run:
        click.echo(clusters.job_script(config))
        context.exit()
    if scheduler:
        context.with_resource(clusters.connect(scheduler, **patience))
    else:
        started = clusters.start_cluster(
            config, workers=workers or 1, adaptive=adaptive, **patience
        )
        context.with_resource(started)
