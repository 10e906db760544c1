"""A caller and two workers, each with a network of its own, so that what crosses it can be counted.

Run it in new namespaces: `unshare --map-root-user --net --mount python hosts.py SCENARIO`. Nothing
in them can be reached from outside. It fits data/X.zarr to y.npy, and prints the outcome as JSON.
"""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import dask.array
import psutil
from distributed import Client, LocalCluster

import bigridge as br
from bigridge.engine import on_worker

CALLER = "10.99.9.1"
LINKS = ("link0", "link1")


def ip(command, host=None):
    inside = ["nsenter", f"--net=/proc/{host.pid}/ns/net"] if host else []
    subprocess.run([*inside, "ip", *command.split()], check=True)


def start_worker(stack, place, port, prelude="true"):
    """It waits for its link, runs `prelude` with mounts of its own, and then starts."""
    worker = (
        f"{sys.executable} -m distributed.cli.dask_worker tcp://{CALLER}:{port} --no-nanny "
        f"--host 10.99.{place}.2 --nthreads 1 --memory-limit 2GB --no-dashboard --name {place}"
    )
    command = [
        "unshare",
        "--net",
        "--mount",
        "sh",
        "-c",
        f"echo; read _; {prelude} && exec {worker}",
    ]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    host = stack.enter_context(subprocess.Popen(command, **pipes))
    stack.callback(host.kill)
    host.stdout.readline()
    stack.enter_context(open(f"/proc/{host.pid}/ns/net"))  # noqa: SIM115 - so its link outlives it
    ip(f"link add {LINKS[place]} type veth peer name own netns {host.pid}")
    for command in (
        f"address add 10.99.{place}.1/24 dev {LINKS[place]}",
        f"link set {LINKS[place]} up",
    ):
        ip(command)
    for command in ("link set lo up", f"address add 10.99.{place}.2/24 dev own", "link set own up"):
        ip(command, host)
    ip(f"route add default via 10.99.{place}.1", host)
    host.stdin.close()


def traffic():
    """The bytes that have crossed the links, both ways."""
    counts = psutil.net_io_counters(pernic=True)
    return sum(counts[link].bytes_sent + counts[link].bytes_recv for link in LINKS)


def cut_once_it_holds_sums(client, seconds, cuts):
    """Take down the link of a worker that has work to lose: for so many seconds, or for good."""
    (worker,) = (each for each in client.nthreads() if "10.99.1.2" in each)
    while not client.run(holds_sums, workers=[worker])[worker]:
        time.sleep(0.02)
    ip("link set link1 down")
    cuts.append(time.monotonic())
    if seconds:
        time.sleep(seconds)
        ip("link set link1 up")


def cut_while_it_sends(cuts):
    """Take down a link for good, once part of a worker's sum has crossed it."""
    while psutil.net_io_counters(pernic=True)["link1"].bytes_recv < 5e6:
        time.sleep(0.001)
    ip("link set link1 down")
    cuts.append(time.monotonic())


def holds_sums():
    return any(each._runs for each in on_worker._unsent.values())


def fitted(client, x):
    before = traffic()
    try:
        summary = br.summarize(x, "y.npy", client=client)
    except br.BigridgeError as error:
        return {"error": str(error)}
    found = {"bytes": traffic() - before, "ended": time.monotonic()}
    fit = summary.fit(100.0)
    return found | {"sigma2": fit.sigma2, "coef": fit.coef[:50].tolist()}


def main(scenario):
    ip("link set lo up")
    ip(f"address add {CALLER}/32 dev lo")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
    options = {
        "host": CALLER,
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 0,
        "protocol": "tcp",
    }
    with LocalCluster(**options) as cluster, ExitStack() as stack:
        port, cuts = cluster.scheduler.port, []
        client = stack.enter_context(Client(cluster))
        start_worker(stack, 0, port)
        has_copy = scenario.startswith("copy")
        start_worker(stack, 1, port, "mount --bind copy data" if has_copy else "true")
        client.wait_for_workers(2, timeout=120)
        if scenario in ("blink", "cut"):
            arguments = client, 2 * (scenario == "blink"), cuts
            threading.Thread(target=cut_once_it_holds_sums, args=arguments, daemon=True).start()
        if scenario == "cut while sending":
            threading.Thread(target=cut_while_it_sends, args=[cuts], daemon=True).start()
        x = os.path.abspath("data/X.zarr")
        found = fitted(client, dask.array.from_zarr(x) if scenario == "copy of lazy" else x)
        was_cut = bool(cuts) and cuts[0] < found["ended"]
        print(json.dumps(found | {"was_cut": was_cut}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
