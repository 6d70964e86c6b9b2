//! A program serves a protocol of its own on its node's endpoint.

use dunlin::{
    Builder, Config,
    identity::NodeKey,
    transport::{
        self, NetworkMode,
        iroh::{
            endpoint::Connection,
            protocol::{AcceptError, ProtocolHandler},
        },
    },
};

const ALPN: &[u8] = b"example/greeting/1";

#[derive(Debug)]
struct Greeter;

impl ProtocolHandler for Greeter {
    async fn accept(&self, connection: Connection) -> Result<(), AcceptError> {
        let mut stream = connection.open_uni().await?;
        stream.write_all(b"hello").await.map_err(AcceptError::from_err)?;
        stream.finish()?;
        connection.closed().await;
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let node = Builder::open(dir.path(), config).await?.accept(ALPN, Greeter).spawn().await?;

    // The caller needs no secret, since only Dunlin's own protocol asks for one.
    let caller = transport::bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
    let connection = caller.connect(node.transport().endpoint().addr(), ALPN).await?;
    let greeting = connection.accept_uni().await?.read_to_end(100).await?;
    println!("the node says {}", String::from_utf8(greeting)?);

    caller.close().await;
    node.shutdown().await;
    Ok(())
}
