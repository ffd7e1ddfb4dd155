# Boots Debian's systemd in namespaces, prints its process id, and ends it when standard input is closed.
# The stages below call each other in order. Each gets this script's text as $0, and the stage's name as $1.
set -eu
script=$0

# The caller names the capabilities that a machine must not have.
forbidden=$FORBIDDEN_CAPABILITIES

# supervise runs on the host. A control group and an empty folder are all that it makes there, and it removes both.
supervise() {
  hierarchy=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)
  mountpoint=$(mktemp -d /tmp/certloop-machine.XXXXXX)
  group=$hierarchy$(sed -n 's/^0:://p' /proc/self/cgroup)/${mountpoint##*/}
  trap clean_up EXIT
  trap exit HUP INT TERM
  mkdir "$group"
  echo "$group"
  sh -c "$script" "$script" isolate "$group" "$mountpoint" </dev/null &
  namespaces=$!
  exec >/dev/null
  read -r _ || true
}

clean_up() {
  [ -z "${namespaces:-}" ] || kill -KILL "$namespaces" 2>/dev/null || true
  while grep -qs 'populated 1' "$group/cgroup.events"; do sleep 0.05; done
  [ ! -d "$group" ] || find "$group" -depth -type d -exec rmdir {} +
  rmdir "$mountpoint"
}

isolate() {
  echo $$ >"$1/cgroup.procs"
  exec unshare --mount --pid --net --uts --ipc --cgroup --fork --kill-child sh -c "$script" "$script" boot "$2"
}

# boot is the first process of the namespaces, and becomes systemd.
boot() {
  [ $$ -eq 1 ]
  # The host's /proc is still mounted, so this is the id that the host knows.
  read -r host_pid _ </proc/self/stat
  mount -t tmpfs -o mode=755 tmpfs "$1"
  cd "$1"
  mount_files
  mount_kernel
  mkdir .host
  pivot_root . .host
  umount --lazy /.host
  rmdir /.host
  # Only from here on does an absolute path mean the machine's file.
  reset_to_new
  hostname machine
  ip link set lo up
  echo "$host_pid"
  exec setpriv --bounding-set "$forbidden" env -i container=other /lib/systemd/systemd --unit=multi-user.target >/dev/null 2>&1
}

# mount_files shows the host's /etc, /usr and /var, and keeps all changes in memory. Other folders start empty.
mount_files() {
  for dir in etc usr var; do
    mkdir -p $dir .overlay/$dir/upper .overlay/$dir/work
    mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$PWD/.overlay/$dir/upper,workdir=$PWD/.overlay/$dir/work" $dir
  done
  for link in bin sbin lib lib64; do
    [ ! -e /usr/$link ] || ln -s usr/$link $link
  done
  mkdir boot dev home mnt opt proc run srv sys
  mkdir -m 700 root
  mkdir -m 1777 tmp
  mount -t tmpfs -o mode=755 tmpfs run
}

# mount_kernel leaves out the host's disks and consoles, and makes the kernel's settings read-only but for the network's.
mount_kernel() {
  mount -t proc proc proc
  mount --bind proc/sys/net proc/sys/net
  for path in proc/sys proc/sysrq-trigger; do
    [ ! -e $path ] || { mount --rbind $path $path && mount -o remount,bind,ro $path; }
  done
  mount -t sysfs -o ro sysfs sys
  mount -t cgroup2 cgroup2 sys/fs/cgroup
  mount -t tmpfs -o mode=755 tmpfs dev
  mkdir dev/net dev/pts dev/shm
  for device in null zero full random urandom tty net/tun; do
    [ ! -e /dev/$device ] || cp -a /dev/$device dev/$device
  done
  mount -t devpts -o newinstance,ptmxmode=666,mode=620,gid=5 devpts dev/pts
  ln -s pts/ptmx dev/ptmx
}

# reset_to_new hides what the host has of certloop, and leaves only the journal and D-Bus to start at boot.
reset_to_new() {
  rm -rf /etc/certloop /etc/*/certloop /etc/letsencrypt /var/lib/certloop /var/lib/certloop-server /var/log/journal
  rm -rf /etc/systemd/system/*.wants /etc/systemd/system/certloop* /etc/dpkg/dpkg.cfg.d/* /usr/sbin/policy-rc.d
  cd /lib/systemd/system
  find sysinit.target.wants sockets.target.wants timers.target.wants multi-user.target.wants local-fs.target.wants -type l \
    ! -name 'systemd-journald.*' ! -name systemd-journald-dev-log.socket ! -name systemd-tmpfiles-setup.service ! -name 'dbus.*' -delete
  cd /
  rm -f /etc/fstab /etc/hostname /etc/hosts /etc/machine-id /etc/resolv.conf
  tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id
  echo machine >/etc/hostname
  printf '127.0.0.1 localhost\n::1 localhost\n127.0.1.1 machine.example.test machine\n' >/etc/hosts
  echo 'nameserver 127.0.0.1' >/etc/resolv.conf
}

"$@"
