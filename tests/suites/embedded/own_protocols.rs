//! A program's own protocols on its node's router.

use dunlin::{
    Builder, OpenError,
    identity::NodeKey,
    transport::{
        self,
        iroh::{
            endpoint::Connection,
            protocol::{AcceptError, ProtocolHandler},
        },
    },
};

use crate::{local_config, node, secret, soon, until};

const ECHO_ALPN: &[u8] = b"test/echo/1";

#[derive(Debug)]
struct Echo;

impl ProtocolHandler for Echo {
    async fn accept(&self, connection: Connection) -> Result<(), AcceptError> {
        let (mut send, mut receive) = connection.accept_bi().await?;
        tokio::io::copy(&mut receive, &mut send).await?;
        send.finish()?;
        connection.closed().await;
        Ok(())
    }
}

#[tokio::test]
async fn an_own_protocol_answers_beside_the_clusters() {
    let dir = tempfile::tempdir().unwrap();
    let options = dunlin::OpenOptions::new(local_config()).secret(secret());
    let on_folder = Builder::open(dir.path(), options).await.unwrap();
    let in_memory = Builder::new(&NodeKey::generate(), secret(), local_config()).await.unwrap();

    for builder in [on_folder, in_memory] {
        let addr = builder.endpoint().addr();
        let server = builder.accept(ECHO_ALPN, Echo).spawn().await.unwrap();
        let caller = node().await;

        let endpoint = caller.transport().endpoint();
        let connection = soon(endpoint.connect(addr, ECHO_ALPN)).await.unwrap();
        let (mut send, mut receive) = connection.open_bi().await.unwrap();
        send.write_all(b"ping").await.unwrap();
        send.finish().unwrap();
        assert_eq!(soon(receive.read_to_end(100)).await.unwrap(), b"ping");

        caller.membership().join([server.transport().addr()]);
        until(|| server.membership().member(caller.id()).is_some()).await;
    }
}

#[tokio::test]
async fn a_protocol_cannot_take_the_place_of_the_clusters() {
    let builder = Builder::new(&NodeKey::generate(), secret(), local_config()).await.unwrap();
    let error = builder.accept(transport::ALPN, Echo).spawn().await.unwrap_err();
    assert!(matches!(error, OpenError::ReservedAlpn { .. }), "{error}");
}
