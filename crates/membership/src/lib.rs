//! Who is in the cluster, and a small set of neighbours through which all of them are reached.
//!
//! A [`Membership`] runs two protocols. HyParView (Leitão, Pereira and Rodrigues, 2007) connects
//! each node to a few neighbours, so that all nodes form one overlay. SWIM with Lifeguard runs over
//! that overlay. It gives each node a list of every [`Member`], and finds the members that fail.
//! Each member signs its own record in that list.
//!
//! A node also keeps three things of its own about its peers, and a [`Store`] makes them outlast a
//! restart:
//!
//! - A [`Score`] says how a peer behaves in the protocol, and steers the choice of neighbours.
//! - The [`Registry`] holds what was measured of each peer, and says whom to ask for work.
//! - The [`Admission`] says which peers the node deals with at all.
//!
//! # Example
//!
//! One node founds a cluster, and a second one joins it and waits until it lists both.
//!
//! ```
//! use dunlin_membership::{
//!     Config, Membership, Profile,
//!     identity::{ClusterSecret, NodeKey},
//!     transport::{self, ALPN, NetworkMode, Transport, iroh::protocol::Router},
//! };
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let secret = ClusterSecret::generate();
//! let start = async || {
//!     let endpoint = transport::bind(&NodeKey::generate(), NetworkMode::Local, 0).await?;
//!     let transport = Transport::new(endpoint.clone(), secret.clone(), Default::default())?;
//!     let membership = Membership::spawn(&transport, Profile::default(), Config::default())?;
//!     let router = Router::builder(endpoint).accept(ALPN, transport).spawn();
//!     Ok::<_, Box<dyn std::error::Error>>((router, membership))
//! };
//! let (_router, founder) = start().await?;
//! let (_router, newcomer) = start().await?;
//!
//! let mut events = newcomer.events();
//! newcomer.join([founder.transport().addr()]);
//! while newcomer.members().len() < 2 {
//!     events.next().await;
//! }
//! # Ok(())
//! # }
//! ```

mod admission;
mod allowance;
mod clock;
mod config;
mod driver;
mod event;
mod handle;
#[doc(hidden)]
pub mod internal;
mod member;
mod optional_file;
mod proto;
mod registry;
mod score;
mod store;

pub use admission::{Admission, AdmissionMode, InvalidAdmissionMode, Policy};
pub use config::{Config, OverlayConfig, ProbeConfig, RegistryConfig, RosterConfig, ScoreConfig};
pub use dunlin_transport::{self as transport, identity};
pub use event::{DownReason, Event};
pub use handle::{Events, Membership};
pub use member::{InvalidLocation, InvalidTag, Location, Member, MemberState, Profile, Tags};
pub use registry::{Outcome, Record, Registry, RegistryError};
pub use score::{Conduct, Percentiles, Score};
pub use store::Store;
