//! The outside services, as their own crates make them. Each prints `ready`, and runs until killed.
//!
//! - `stock-services dht`: the DHT crate's test network, which is entered at 127.0.0.1:6881.
//! - `stock-services relay SOCKET`: iroh's relay, over plain HTTP.
//! - `stock-services dns IP FOLDER`: iroh's DNS server for `peers.test` on port 5300, with Pkarr on
//!   port 8080.

use std::{env, future::pending, net::SocketAddr};

use anyhow::{Result, bail};
use iroh_relay::server::{RelayConfig, Server, ServerConfig};
use serde_json::json;

#[tokio::main]
async fn main() -> Result<()> {
    let args: Vec<String> = env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();

    match args[..] {
        ["dht"] => keep(n0_mainline::Testnet::new(8).await?).await,
        ["relay", socket] => {
            let mut config = ServerConfig::default();
            config.relay = Some(RelayConfig::new(socket.parse::<SocketAddr>()?));
            keep(Server::spawn(config).await?).await
        }
        ["dns", ip, folder] => {
            let config = json!({
                "http": {"port": 8080, "bind_addr": ip},
                "dns": {
                    "port": 5300,
                    "bind_addr": ip,
                    "default_soa": "ns.peers.test admin.peers.test 0 10800 3600 604800 3600",
                    "default_ttl": 1,
                    "origins": ["peers.test.", "."],
                },
                "metrics": {"disabled": true},
                "pkarr_put_rate_limit": "disabled",
                "data_dir": folder,
            });
            keep(iroh_dns_server::Server::bind(serde_json::from_value(config)?).await?).await
        }
        _ => bail!("usage: stock-services dht | relay SOCKET | dns IP FOLDER"),
    }
}

/// Says that a service is ready, and keeps it running for good.
async fn keep<T>(_service: T) -> Result<()> {
    eprintln!("ready");
    pending().await
}
