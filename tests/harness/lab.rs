//! Hosts on one switch, each in a network namespace with no way out. This needs Linux and root.
//!
//! The switch is a bridge in a namespace of its own. A veth pair links each host's `eth0` to a port
//! of the bridge, so a rule on the bridge can drop any packet between two hosts.

use std::{
    env,
    ffi::OsStr,
    net::Ipv4Addr,
    ops::Range,
    process::{self, Command},
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use anyhow::{Context, Result, ensure};

use super::{machine::Machine, running::Running};

/// A network whose namespaces are deleted with it.
#[derive(Debug)]
pub struct Lab {
    /// The hosts, from 10.77.0.1 up.
    pub hosts: Vec<Host>,
    switch: Namespace,
}

/// One host of a [`Lab`].
#[derive(Debug)]
pub struct Host {
    /// Its address.
    pub ip: Ipv4Addr,
    namespace: Namespace,
}

#[derive(Debug)]
struct Namespace(String);

impl Namespace {
    fn new() -> Result<Self> {
        // Namespaces have system-wide names, and tests run side by side in several processes.
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("dunlin-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        run(command("ip", &["netns", "add", &name]), "")?;
        Ok(Self(name))
    }

    /// Runs lines of `ip` in this namespace.
    fn ip(&self, lines: &str) -> Result<()> {
        run(command("ip", &["-n", &self.0, "-batch", "-"]), lines)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        run(command("ip", &["netns", "delete", &self.0]), "").ok();
    }
}

impl Lab {
    /// A switch with `count` hosts.
    pub fn new(count: u8) -> Result<Self> {
        let switch = Namespace::new()?;
        switch.ip("link add br0 type bridge\nlink set br0 addrgenmode none\nlink set br0 up\n")?;

        let mut hosts = Vec::new();
        for number in 1..=count {
            let namespace = Namespace::new()?;
            let ip = Ipv4Addr::new(10, 77, 0, number);
            switch.ip(&format!(
                "link add p{number} type veth peer name eth0 netns {}\n\
                 link set p{number} addrgenmode none\nlink set p{number} master br0 up\n",
                namespace.0
            ))?;
            // `addrgenmode none` leaves the host without an IPv6 address, so a rule that names its
            // IPv4 address catches all of its traffic.
            namespace.ip(&format!(
                "link set eth0 addrgenmode none\naddress add {ip}/24 dev eth0\n\
                 link set eth0 up\nlink set lo up\n"
            ))?;
            hosts.push(Host { ip, namespace });
        }
        Ok(Self { hosts, switch })
    }

    /// Runs the calling test again, as a process on a host of its own, and returns true once it has
    /// passed there. In that process it returns false.
    pub fn run_this_test_inside() -> Result<bool> {
        const INSIDE: &str = "DUNLIN_TEST_IS_IN_LAB";
        if env::var_os(INSIDE).is_some() {
            return Ok(false);
        }

        let lab = Self::new(1)?;
        let program = env::current_exe()?;
        let thread = thread::current();
        let name = thread.name().context("a test's thread has its name")?;
        let mut test = lab.hosts[0].command(&[&program.to_string_lossy(), "--exact", name]);
        test.args(["--include-ignored", "--nocapture"]).env(INSIDE, "1");
        let output = Running::spawn(test, &[])?.finish()?.ok()?;

        // A name that matches no test would succeed too.
        ensure!(output.contains(" 1 passed"), "the test did not run: {output}");
        Ok(true)
    }

    /// Drops every packet between the hosts of one range and those of the other.
    pub fn cut(&self, some: Range<usize>, others: Range<usize>) -> Result<()> {
        let [some, others] = [some, others].map(|range| {
            let ips: Vec<String> = self.hosts[range].iter().map(|h| h.ip.to_string()).collect();
            ips.join(", ")
        });
        let packets = |from, to| format!("ip saddr {{ {from} }} ip daddr {{ {to} }}");
        self.drop_at_switch(&[packets(&some, &others), packets(&others, &some)])
    }

    /// Drops this share of all packets between hosts, at random.
    pub fn lose(&self, percent: u8) -> Result<()> {
        self.drop_at_switch(&[format!("ether type ip numgen random mod 100 < {percent}")])
    }

    /// Limits a host's link to so many Mbit/s each way, with a queue of 50 ms.
    pub fn shape(&self, host: usize, mbit: u32) -> Result<()> {
        // A queueing discipline limits only what a device sends, so both ends of the link get one.
        let port = format!("p{}", host + 1);
        for (namespace, device) in [(&self.hosts[host].namespace, "eth0"), (&self.switch, &port)] {
            let line = format!(
                "qdisc replace dev {device} root tbf rate {mbit}mbit burst 64kb latency 50ms\n"
            );
            run(command("tc", &["-n", &namespace.0, "-batch", "-"]), &line)?;
        }
        Ok(())
    }

    /// Ends every cut and all loss.
    pub fn heal(&self) -> Result<()> {
        self.nft("flush ruleset\n")
    }

    /// Drops the packets that match any of these nftables expressions, all from the same instant.
    fn drop_at_switch(&self, packets: &[String]) -> Result<()> {
        let mut rules = "add table bridge faults\n".to_owned();
        rules += "add chain bridge faults wire { type filter hook forward priority 0; }\n";
        for which in packets {
            rules += &format!("add rule bridge faults wire {which} counter drop\n");
        }
        self.nft(&rules)
    }

    fn nft(&self, rules: &str) -> Result<()> {
        run(command("ip", &["netns", "exec", &self.switch.0, "nft", "-f", "-"]), rules)
    }
}

impl Host {
    /// A data folder whose commands run on this host.
    pub fn machine(&self, dunlin: impl AsRef<OsStr>) -> Result<Machine> {
        let prefix = ["ip", "netns", "exec", &self.namespace.0].map(OsStr::new);
        Machine::with_program(prefix.into_iter().chain([dunlin.as_ref()]).map(Into::into).collect())
    }

    /// A program with its arguments, to run on this host.
    pub fn command(&self, args: &[&str]) -> Command {
        command("ip", &[&["netns", "exec", &self.namespace.0], args].concat())
    }

    /// A running node that is given a passphrase and these flags.
    pub fn node(&self, dunlin: &str, passphrase: &str, flags: &[&str]) -> Result<Machine> {
        let mut machine = self.machine(dunlin)?;
        let mut up = machine.command(&[&["up"], flags].concat());
        up.env("DUNLIN_SECRET", passphrase);
        machine.up_with(up)?;
        Ok(machine)
    }

    /// A script of `tests/peers`, to run on this host. It gets Debian's own interpreter, because
    /// another Python on the `PATH` would not find Debian's modules.
    pub fn python(&self, script: &str, args: &[&str]) -> Command {
        let script = format!("{}/peers/{script}", env!("CARGO_MANIFEST_DIR"));
        self.command(&[&["/usr/bin/python3", &script], args].concat())
    }

    /// Moves the calling thread to this host, for good.
    #[cfg(target_os = "linux")]
    pub fn enter(&self) -> Result<()> {
        use std::os::fd::AsFd;
        let namespace = std::fs::File::open(format!("/run/netns/{}", self.namespace.0))?;
        Ok(rustix::thread::move_into_link_name_space(namespace.as_fd(), None)?)
    }

    /// Runs a line of `ip`.
    pub fn ip(&self, line: &str) -> Result<()> {
        self.namespace.ip(&format!("{line}\n"))
    }

    /// Adds an nftables rule at the hook `input`, `output` or `postrouting`.
    pub fn nft(&self, hook: &str, rule: &str) -> Result<()> {
        let kind = if hook == "postrouting" { "nat" } else { "filter" };
        let rules = format!(
            "add table inet host\nadd chain inet host {hook} {{ type {kind} hook {hook} priority 0; }}\n\
             add rule inet host {hook} {rule}\n"
        );
        run(self.command(&["nft", "-f", "-"]), &rules)
    }

    /// The packets that its rules have counted.
    pub fn counted(&self) -> Result<u64> {
        let rules = output(self.command(&["nft", "list", "ruleset"]), "")?;
        let mut packets = 0;
        for after_counter in rules.split("counter packets ").skip(1) {
            packets += after_counter.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(packets)
    }

    /// Links it straight to another host, with an interface of this `name` and an address on each.
    pub fn wire(&self, other: &Self, name: &str, ips: [&str; 2]) -> Result<()> {
        self.ip(&format!(
            "link add {name} type veth peer name {name} netns {}",
            other.namespace.0
        ))?;
        for (host, ip) in [self, other].into_iter().zip(ips) {
            host.ip(&format!(
                "link set {name} addrgenmode none\naddress add {ip}/24 dev {name}\n\
                 link set {name} up"
            ))?;
        }
        Ok(())
    }

    /// Makes it a router whose NAT picks a random port for each flow, and returns a host behind it.
    pub fn behind_nat(&self) -> Result<Self> {
        let home = Self { ip: Ipv4Addr::new(192, 168, 1, 2), namespace: Namespace::new()? };
        self.wire(&home, "home", ["192.168.1.1", "192.168.1.2"])?;
        home.ip("link set lo up\nroute add default via 192.168.1.1")?;
        run(self.command(&["sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"]), "")?;
        self.nft("postrouting", "oifname eth0 masquerade fully-random")?;
        Ok(home)
    }

    /// The bytes that it has put on the wire, with all headers.
    pub fn bytes_sent(&self) -> Result<u64> {
        let count = output(self.command(&["cat", "/sys/class/net/eth0/statistics/tx_bytes"]), "")?;
        Ok(count.trim().parse()?)
    }
}

fn command(program: &str, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args);
    command
}

/// Runs a command that is to succeed, with `input` as its standard input.
fn run(command: Command, input: &str) -> Result<()> {
    output(command, input)?;
    Ok(())
}

/// Like [`run`], and returns the command's standard output.
fn output(command: Command, input: &str) -> Result<String> {
    let failed = format!("{command:?} failed; a lab needs root, iproute2 and nftables");
    Running::spawn(command, input.as_bytes()).and_then(|run| run.finish()?.ok()).context(failed)
}
