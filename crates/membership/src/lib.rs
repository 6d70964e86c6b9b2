//! Who is in the cluster, and a small set of neighbours through which all of them are reached.
//!
//! [`Membership`] keeps a HyParView overlay (Leitão, Pereira and Rodrigues, 2007), and over it a
//! SWIM list in which every member has signed its own record. It gives each peer a [`Score`] that
//! steers the overlay, keeps a [`Registry`] from which to pick peers for work, and applies an
//! [`Admission`]. A [`Store`] makes those three outlast a restart.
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
mod config;
mod driver;
mod event;
mod handle;
#[doc(hidden)]
pub mod internal;
mod member;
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
