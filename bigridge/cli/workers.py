"""Turn the cluster options into a client that lasts as long as the command."""

from functools import cache

import click

from bigridge.cli import report
from bigridge.cli.options import Settings
from bigridge.errors import BigridgeError

CLUSTER_OPTIONS = ("cluster", "scheduler", "workers", "adaptive", "worker_timeout", "dry_run")


def arrange_workers(settings: Settings) -> None:
    """Remove the cluster options from `settings`. Workers start when a pass first wants them."""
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
    from bigridge.engine import batch_cluster, clusters
    from bigridge.engine.workers import workers_on_demand

    context = click.get_current_context()
    patience = {"timeout": clusters.checked_timeout(timeout)} if timeout else {}
    if dry_run:
        report.echo(batch_cluster.job_script(config))
        context.exit()
    if scheduler:
        context.with_resource(clusters.connect(scheduler, **patience))
        return
    if config:
        batch_cluster.check_batch_cluster(config)
    starting = clusters.start_cluster(config, workers=workers or 1, adaptive=adaptive, **patience)
    context.with_resource(workers_on_demand(cache(lambda: context.with_resource(starting))))
