#!/usr/bin/env bash
# Run a command beside a one-node Slurm that listens on loopback only, and then take it down.
#
#   .ci/local-slurm.sh python -m pytest -m system tests/batch
#
# Needs Debian or Ubuntu, and root. Slurm and MUNGE are installed if they are absent. The command
# finds the cluster through SLURM_CONF, and JAXECO_TEST_SLURM tells the tests that it is theirs.
set -euo pipefail
export PATH="$PATH:/usr/sbin"

fail() {
    echo "local-slurm: $1" >&2
    exit 1
}

(($#)) || fail "give the command to run"
((EUID == 0)) || fail "Slurm's daemons need root"

# The daemons cannot be given an address: they bind to whatever the host's name resolves to.
node=$(hostname -s)
while read -r address _; do
    [[ $address == 127.* ]] || fail "$(hostname) resolves to $address; map it to 127.0.0.1 in /etc/hosts"
done < <(getent ahostsv4 "$(hostname)")
loopback=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 {print $1}')

# Short and plain, whatever TMPDIR is: it holds a socket, and slurm.conf cannot quote.
state=$(mktemp -d /tmp/slurm.XXXXXX)
daemons=()
made_policy=

take_down() {
    trap - EXIT
    [[ -z $made_policy ]] || rm -f /usr/sbin/policy-rc.d
    if ((${#daemons[@]})); then
        timeout 5 scancel --partition=test 2>/dev/null || true
        for _ in {1..40}; do
            [[ -n $(timeout 2 squeue --noheader 2>/dev/null) ]] || break
            sleep 0.5
        done
        kill "${daemons[@]}" 2>/dev/null || true
        wait "${daemons[@]}" || true
    fi
    rm -rf "$state"
}
trap take_down EXIT

if ! type slurmctld slurmd sbatch munged &>/dev/null; then
    # Without this policy, apt would start the packages' own services on every interface.
    if [[ ! -e /usr/sbin/policy-rc.d ]]; then
        made_policy=yes
        install -m 755 <(printf '%s\n' '#!/bin/sh' 'exit 101') /usr/sbin/policy-rc.d
    fi
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends \
        munge slurm-client slurmctld slurmd >/dev/null
fi

read -r controller_port node_port < <(python3 -c '
import socket
free = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in free))')

export SLURM_CONF=$state/slurm.conf JAXECO_TEST_SLURM=1
cat >"$SLURM_CONF" <<SETTINGS
ClusterName=jaxeco
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge

SlurmctldHost=$node($loopback)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny

StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid

# A container has no cgroups to give, no mail and no MPI.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
MpiDefault=none

# Jobs share the node by CPU, and start and end promptly.
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=3
# Tiny, so that a small study has to be split into several arrays.
MaxArraySize=3

SlurmdParameters=config_overrides
NodeName=$node NodeAddr=$loopback CPUs=$(nproc) RealMemory=4096
PartitionName=test Nodes=$node Default=YES State=UP
SETTINGS
mkdir "$state/controller" "$state/node"
install -m 600 <(head -c 256 /dev/urandom) "$state/key"

# In the foreground, the daemons are this script's children, and it stops none but its own.
launch() {
    "$@" &>>"$state/log" &
    daemons+=($!)
}
await() {
    for _ in {1..150}; do
        if eval "$1"; then return; fi
        sleep 0.2
    done
    cat "$state/log" >&2
    fail "Slurm did not start"
}
launch munged --foreground --force --socket="$state/munge" --key-file="$state/key" \
    --pid-file="$state/munge.pid" --seed-file="$state/seed"
await '[[ -S $state/munge ]]'
launch slurmctld -D
launch slurmd -D
await '[[ $(timeout 2 sinfo --noheader --format=%T 2>/dev/null) == idle ]]'

"$@"
