//! Founds a cluster or joins one by its ticket, and lists the members at each change.

use dunlin_membership::transport::{ALPN, Invite, NetworkMode, Transport, bind, iroh};
use dunlin_membership::{Membership, identity::ClusterSecret, identity::NodeKey};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let invite = std::env::args().nth(1).map(|ticket| ticket.parse()).transpose()?;
    let invite = invite.unwrap_or_else(|| Invite::new(ClusterSecret::generate(), []));
    // `NetworkMode::Lan` reaches other machines.
    let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
    let transport = Transport::new(endpoint.clone(), invite.secret().clone(), Default::default())?;
    let membership = Membership::spawn(&transport, Default::default(), Default::default())?;
    println!("ticket: {}", Invite::new(invite.secret().clone(), [transport.addr()]));
    let _router = iroh::protocol::Router::builder(endpoint).accept(ALPN, transport).spawn();

    let mut events = membership.events();
    membership.join(invite.members().to_vec());
    while events.next().await.is_some() {
        let members = membership.members().into_iter().map(|m| (m.addr.id().short(), m.state));
        println!("{}", Vec::from_iter(members.map(|(id, is)| format!("{id} {is}"))).join(", "));
    }
    Ok(())
}
