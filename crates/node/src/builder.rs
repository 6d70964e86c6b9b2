//! Starts a node in two stages, between which a program can add its own protocols.

use std::{path::Path, time::Duration};

use crate::{
    Config, Node, OpenError, OpenOptions, StartError,
    blocking::blocking,
    claim::Claim,
    data_dir::DataDir,
    identity::{ClusterSecret, NodeKey},
    plan::Plan,
    state::Unread,
    transport::{
        ALPN,
        iroh::{
            Endpoint,
            protocol::{ProtocolHandler, Router, RouterBuilder},
        },
    },
};

/// How long a start waits for the folder and for the last port. The tasks of a node that this
/// process has just dropped let go of them a moment later.
const RELEASE_WAIT: Duration = Duration::from_secs(2);

/// A node whose endpoint is bound, and whose layers have not started. It takes the program's own
/// protocols, which then share the endpoint and stop with the node.
///
/// ```
#[doc = include_str!("../examples/protocol.rs")]
/// ```
#[derive(Debug)]
#[must_use = "the node does not run until `spawn` is called"]
pub struct Builder {
    plan: Plan,
    router: RouterBuilder,
    has_reserved_alpn: bool,
    /// The folder in which `spawn` is to record the start.
    data_dir: Option<DataDir<Unread, Unread>>,
}

impl Builder {
    /// Begins the node that [`Node::open`] would start, and claims its data folder.
    pub async fn open(
        dir: impl AsRef<Path>,
        options: impl Into<OpenOptions>,
    ) -> Result<Self, OpenError> {
        let path = dir.as_ref().to_owned();
        let options = options.into();
        let (data_dir, plan) = blocking(move || read_data_dir(&path, options)).await?;

        let mut builder = bind(plan, RELEASE_WAIT).await?;
        builder.data_dir = Some(data_dir);
        Ok(builder)
    }

    /// Begins the node that [`Node::spawn`] would start, which has no data folder.
    pub async fn new(
        key: &NodeKey,
        secret: ClusterSecret,
        config: Config,
    ) -> Result<Self, OpenError> {
        let plan = Plan::new(key.clone(), secret, config);
        Ok(bind(plan, Duration::ZERO).await?)
    }

    /// The node's endpoint, for a protocol that is built on it, as iroh-gossip is.
    pub fn endpoint(&self) -> &Endpoint {
        self.router.endpoint()
    }

    /// Hands the connections that ask for `alpn` to `handler`, in place of any earlier handler.
    ///
    /// Neither the cluster's secret nor the node's admission guards those connections. Each can
    /// receive 64 KiB in a round trip, until the handler calls `Connection::set_receive_window`.
    pub fn accept(mut self, alpn: impl AsRef<[u8]>, handler: impl ProtocolHandler) -> Self {
        self.has_reserved_alpn |= alpn.as_ref() == ALPN;
        self.router = self.router.accept(alpn, handler);
        self
    }

    /// Starts the layers, and then accepts connections.
    pub async fn spawn(self) -> Result<Node, OpenError> {
        if self.has_reserved_alpn {
            self.endpoint().close().await;
            return Err(OpenError::ReservedAlpn);
        }

        let node = Node::start(self.plan, self.router).await?;
        let Some(mut data_dir) = self.data_dir else { return Ok(node) };
        blocking(move || {
            data_dir.record_run(&node)?;
            data_dir.record_secret(&node)?;
            Ok(node)
        })
        .await
    }
}

impl Node {
    /// Starts a node that survives a restart, on the data folder `dir`, which is made if need be.
    ///
    /// The folder keeps the node's key, its cluster's secret, its port, its epoch, its peers and
    /// whom it admits. It also holds the library and its index, unless the [`Config`] names other
    /// places. With no secret [given](OpenOptions::secret) or stored, the node founds a cluster.
    ///
    /// A folder has one node at a time, and is free again once the last clone of that node has been
    /// dropped. Drop the handles of its layers too, because they keep its port open. This call waits
    /// up to 2 s for the folder, and as long for the last port before it takes another.
    ///
    /// `dunlin up` runs on the same folders. The folder does not remember `options`, and this call
    /// neither applies nor changes the settings of `dunlin up`.
    ///
    /// ```
    #[doc = include_str!("../examples/restart.rs")]
    /// ```
    pub async fn open(
        dir: impl AsRef<Path>,
        options: impl Into<OpenOptions>,
    ) -> Result<Self, OpenError> {
        Builder::open(dir, options).await?.spawn().await
    }

    /// Starts a node without a data folder. It rejoins the peers in its [store](Config::store), and
    /// looks for others as its mode allows. Where that finds none,
    /// [`join`](crate::membership::Membership::join) them or invite them.
    pub async fn spawn(
        key: &NodeKey,
        secret: ClusterSecret,
        config: Config,
    ) -> Result<Self, StartError> {
        let plan = Plan::new(key.clone(), secret, config);
        let builder = bind(plan, Duration::ZERO).await?;
        Self::start(builder.plan, builder.router).await
    }
}

/// Binds the endpoint of `plan`, and waits for its last port for up to `patience`. The builder
/// records nothing in the data folder, which is left to the caller.
pub async fn bind(plan: Plan, patience: Duration) -> Result<Builder, StartError> {
    let endpoint = plan.bind(patience).await?;
    let router = Router::builder(endpoint);
    Ok(Builder { plan, router, has_reserved_alpn: false, data_dir: None })
}

/// Takes the steps of [`DataDir`] that come before the node runs.
fn read_data_dir(
    path: &Path,
    mut options: OpenOptions,
) -> Result<(DataDir<Unread, Unread>, Plan), OpenError> {
    let claim = Claim::take(path, RELEASE_WAIT)?;
    let mut data_dir = DataDir::load(claim)?;
    let key = data_dir.key()?;
    let secret = data_dir.secret_or_new(options.secret.take(), "open it with the old secret");

    // The peers in the folder follow its cluster even if the program brings a store of its own.
    let store = data_dir.open_store(&secret)?;
    options.config.store.get_or_insert(store);

    let plan = data_dir.plan(key, secret, options)?;
    Ok((data_dir, plan))
}
