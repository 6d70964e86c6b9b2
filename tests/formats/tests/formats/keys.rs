//! What is derived from the secret. The expected values have the same source as the wire samples.

use ciborium::Value;
use dunlin::{
    discovery,
    identity::{ClusterSecret, NodeKey, Signable, Signed, cbor, internal::hex},
    transport::{self, Invite, NetworkMode, Transport, iroh::protocol::Router},
};
use dunlin_formats::{golden, tree};
use serde::{Deserialize, Serialize};

#[test]
fn a_passphrase_gives_the_same_secret_in_every_release() {
    let secret = ClusterSecret::from_passphrase(&"nine dunlins on a sandbar".parse().unwrap());
    let bytes = hex::decode("77e8698a70b445c7510a1d751b66d608842c8084759d67267a6e9ee898caa1f8");
    assert_eq!(secret, ClusterSecret::from_bytes(bytes.unwrap()));
}

#[test]
fn a_secret_gives_the_same_gossip_topic_in_every_release() {
    assert_eq!(
        hex::encode(&discovery::gossip_topic(&golden::secret())),
        "1ec59106eb016ecaf357e83a43f89954aa0cc7de04ba77cf21d6ba59f7b29ded"
    );
}

#[test]
fn the_golden_ticket_is_read_and_written_as_it_was() {
    let invite: Invite = golden::TICKET.parse().unwrap();
    assert_eq!(invite.to_string(), golden::TICKET.trim());
    assert_eq!(*invite.secret(), golden::secret());
    assert_eq!(invite.members()[0].id(), golden::key(2).id());
}

#[test]
fn a_golden_signature_holds() {
    #[derive(Serialize, Deserialize)]
    struct Announcement {}
    impl Signable for Announcement {
        const KIND: &str = "dunlin/announcement/1";
    }
    let signed: Signed<Announcement> =
        cbor::decode(&golden::samples("dunlin/announce/1")[0]).unwrap();
    signed.verify(&golden::secret().scope()).unwrap();
}

#[tokio::test]
async fn a_handshake_as_the_manual_has_it_is_answered() {
    let bind = async |key: NodeKey| transport::bind(&key, NetworkMode::Local, 0).await.unwrap();
    let listener = bind(golden::key(1)).await;
    let dialler = bind(golden::key(2)).await;
    let transport = Transport::new(listener.clone(), golden::secret(), Default::default()).unwrap();
    let _router = Router::builder(listener.clone()).accept(transport::ALPN, transport).spawn();

    // The dialler uses none of the transport's code. Its proof is bound to this TLS session, so the
    // one in the golden hello is replaced.
    let connection = dialler.connect(listener.addr(), b"/dunlin/1").await.unwrap();
    let mut session = [0; 32];
    connection.export_keying_material(&mut session, b"EXPORTER-dunlin-proof", b"").unwrap();
    let key = golden::secret().derive("dunlin 1 connection proof");
    let proof = |role: &[u8]| Value::from(&key.mac(&[&session, role])[..]);
    let mut hello: Value = cbor::decode(&golden::samples("hello")[0]).unwrap();
    *tree::field(&mut hello, "proof").unwrap() = proof(b"dialler");
    let hello = cbor::encode(&hello);

    // A frame is its length in four bytes, and then its CBOR.
    let (mut send, mut recv) = connection.open_bi().await.unwrap();
    send.write_all(&[&(hello.len() as u32).to_be_bytes()[..], &hello].concat()).await.unwrap();
    let mut len = [0; 4];
    recv.read_exact(&mut len).await.unwrap();
    let mut answer = vec![0; u32::from_be_bytes(len) as usize];
    recv.read_exact(&mut answer).await.unwrap();
    let mut answer: Value = cbor::decode(&answer).unwrap();
    assert_eq!(tree::field(&mut answer, "proof"), Some(&mut proof(b"listener")));
}
