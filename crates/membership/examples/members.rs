//! Founds a cluster or joins one by its ticket, and lists the members at each change.

use dunlin_membership::{
    Config, Membership, Profile,
    identity::{ClusterSecret, NodeKey},
    transport::{ALPN, Invite, NetworkMode, Transport, bind, iroh::protocol::Router},
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let invite = match std::env::args().nth(1) {
        Some(ticket) => ticket.parse()?,
        None => Invite::new(ClusterSecret::generate(), []),
    };

    // `NetworkMode::Local` stays on this machine. Use `NetworkMode::Lan` to reach others.
    let endpoint = bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
    let transport = Transport::new(endpoint.clone(), invite.secret().clone(), Default::default())?;
    let membership = Membership::spawn(&transport, Profile::default(), Config::default())?;
    println!("ticket: {}", Invite::new(invite.secret().clone(), [transport.addr()]));
    let _router = Router::builder(endpoint).accept(ALPN, transport).spawn();

    // The events are opened before the join, so that none of them is missed.
    let mut events = membership.events();
    membership.join(invite.members().to_vec());
    while events.next().await.is_some() {
        let members: Vec<String> = membership
            .members()
            .iter()
            .map(|member| format!("{} {}", member.id().short(), member.state))
            .collect();
        println!("{}", members.join(", "));
    }
    Ok(())
}
