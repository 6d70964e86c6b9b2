//! Signs a value, sends it as bytes, and checks who wrote it.

use dunlin_identity::{ClusterSecret, NodeKey, Signable, Signed, cbor};

#[derive(serde::Serialize, serde::Deserialize)]
struct Greeting(String);

impl Signable for Greeting {
    const KIND: &str = "example/greeting/1";
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let key = NodeKey::generate();
    let cluster = ClusterSecret::generate().scope();
    let bytes = cbor::encode(&Signed::new(Greeting("hello".into()), &key, &cluster));

    // Decoding checks nothing. `verify` returns the value only if the signature holds.
    let received: Signed<Greeting> = cbor::decode(&bytes)?;
    let Greeting(text) = received.verify(&cluster)?;
    assert_eq!(received.author(), key.id());
    println!("{} wrote {text}", received.author());
    Ok(())
}
