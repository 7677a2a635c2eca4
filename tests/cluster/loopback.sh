#!/usr/bin/env bash
# A real SLURM cluster behind a real sshd, on 127.0.0.1, with every file in DIR. Needs root.
#   loopback.sh start|stop|sshd-start|sshd-stop DIR [FIRST_PORT]
# With HOME=DIR/home, "ssh loopback" reaches it.
set -euo pipefail
action=$1 dir=$2 port=${3:-42610}
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

end() {
    [ -f "$dir/$1.pid" ] || return 0
    pid=$(cat "$dir/$1.pid")
    [ "$1" != sshd ] || pkill -P "$pid" || true  # open connections too
    kill "$pid" 2>/dev/null || true
    for _ in $(seq 50); do ps -o stat= -p "$pid" | grep -qv Z || break; sleep 0.1; done
    rm -f "$dir/$1.pid"
}

configure() {
    mkdir -p "$dir"/{state,spool,work,home/.ssh} /run/sshd
    head -c 128 /dev/urandom > "$dir/munge.key"
    chmod 600 "$dir/munge.key"
    # Job numbers follow the clock, so that no earlier cluster had them. MPICH names a segment in /dev/shm after
    # the job; a killed job leaves it there, and MPI_Init fails in the next job of that number.
    cat > "$SLURM_CONF" <<CONF
ClusterName=loopback
FirstJobId=$(($(date +%s) % 60000000 + 1))
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$((port + 1))
SlurmdPort=$((port + 2))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
JobSubmitPlugins=lua
EnforcePartLimits=ALL
KillWait=1
ReturnToService=2
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES State=UP MaxTime=2:00:00
CONF
    # Four jobs for each user, refused in the words of a QOS, which would need SLURM's database.
    cat > "$dir/job_submit.lua" <<LUA
local accepted, ended = 0, {} -- slurm.jobs can lack the latest, so only those that have ended are taken from it
function slurm_job_submit(request, partitions, user)
    if request.partition == "nonesuch" or request.time_limit == 180 then return slurm.SUCCESS end -- refused later
    for id, job in pairs(slurm.jobs) do
        if job.job_state % 256 > 2 then ended[id] = true end
    end
    local queued = accepted
    for _ in pairs(ended) do queued = queued - 1 end
    if queued < 4 then
        accepted = accepted + 1
        return slurm.SUCCESS
    end
    slurm.log_user("QOSMaxSubmitJobPerUserLimit")
    return 2050 -- ESLURM_ACCOUNTING_POLICY
end
function slurm_job_modify() return slurm.SUCCESS end
LUA
    ssh-keygen -q -t ed25519 -N '' -f "$dir/host_key"
    ssh-keygen -q -t ed25519 -N '' -f "$dir/home/.ssh/key"
    echo "[127.0.0.1]:$port $(cat "$dir/host_key.pub")" > "$dir/home/.ssh/known_hosts"
    cat > "$dir/home/.ssh/config" <<CONF
Host loopback
    HostName 127.0.0.1
    Port $port
    User root
    IdentityFile $dir/home/.ssh/key
    UserKnownHostsFile $dir/home/.ssh/known_hosts
CONF
    cat > "$dir/sshd_config" <<CONF
ListenAddress 127.0.0.1:$port
HostKey $dir/host_key
PidFile $dir/sshd.pid
AuthorizedKeysFile $dir/home/.ssh/key.pub
PasswordAuthentication no
KbdInteractiveAuthentication no
StrictModes no
UsePAM no
Subsystem sftp internal-sftp
SetEnv SLURM_CONF=$SLURM_CONF HOME=$dir/home
CONF
}

sshd_start() { "$(command -v sshd)" -f "$dir/sshd_config" -E "$dir/sshd.log"; }

case $action in
start)
    configure
    munged --force --key-file "$dir/munge.key" --socket "$dir/munge.socket" --pid-file "$dir/munged.pid" \
        --log-file "$dir/munged.log" --seed-file "$dir/munge.seed" 2>/dev/null
    slurmctld
    slurmd
    sshd_start
    for _ in $(seq 100); do sinfo -h -o %t 2>/dev/null | grep -qx idle && exit 0; sleep 0.3; done
    tail "$dir"/slurm*.log >&2
    exit 1
    ;;
stop)
    scancel --user root 2>/dev/null || true
    for name in sshd slurmd slurmctld munged; do end $name; done
    ;;
sshd-start) sshd_start ;;
sshd-stop) end sshd ;;
esac
