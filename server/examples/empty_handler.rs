//! A plain tonic server whose unary calls do nothing: the yardstick for the cost of Wane's own.
//!
//! `cargo run --release --example empty_handler -- 127.0.0.1:50052` serves on one thread.

use tokio_stream::Empty;
use tonic::{Request, Response, Status, Streaming, transport::Server};
use wane_proto::v1::{
    cache_service_server::{CacheService, CacheServiceServer},
    *,
};

struct Nothing;

type Answer<T> = Result<Response<T>, Status>;

macro_rules! do_nothing {
    ($($method:ident($request:ty) -> $response:ty;)*) => {
        #[tonic::async_trait]
        impl CacheService for Nothing {
            type PipelineStream = Empty<Result<PipelineResponse, Status>>;
            type WatchStream = Empty<Result<WatchResponse, Status>>;

            async fn pipeline(
                &self,
                _: Request<Streaming<PipelineRequest>>,
            ) -> Answer<Self::PipelineStream> {
                Ok(Response::new(tokio_stream::empty()))
            }

            async fn watch(&self, _: Request<WatchRequest>) -> Answer<Self::WatchStream> {
                Ok(Response::new(tokio_stream::empty()))
            }

            $(async fn $method(&self, _: Request<$request>) -> Answer<$response> {
                Ok(Response::new(Default::default()))
            })*
        }
    };
}

do_nothing! {
    get(GetRequest) -> GetResponse;
    set(SetRequest) -> SetResponse;
    delete(DeleteRequest) -> DeleteResponse;
    expire(ExpireRequest) -> ExpireResponse;
    persist(PersistRequest) -> PersistResponse;
    ttl(TtlRequest) -> TtlResponse;
    increment(IncrementRequest) -> IncrementResponse;
    batch(BatchRequest) -> BatchResponse;
    scan(ScanRequest) -> ScanResponse;
    txn(TxnRequest) -> TxnResponse;
    get_or_lease(GetOrLeaseRequest) -> GetOrLeaseResponse;
    fill_lease(FillLeaseRequest) -> FillLeaseResponse;
    release_lease(ReleaseLeaseRequest) -> ReleaseLeaseResponse;
    hash_set(HashSetRequest) -> HashSetResponse;
    hash_get(HashGetRequest) -> HashGetResponse;
    hash_get_many(HashGetManyRequest) -> HashGetManyResponse;
    hash_get_all(HashGetAllRequest) -> HashGetAllResponse;
    hash_delete(HashDeleteRequest) -> HashDeleteResponse;
    hash_increment(HashIncrementRequest) -> HashIncrementResponse;
    hash_length(HashLengthRequest) -> HashLengthResponse;
    hash_expire(HashExpireRequest) -> HashExpireResponse;
    hash_persist(HashPersistRequest) -> HashPersistResponse;
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let address = std::env::args().nth(1);
    let address = address.as_deref().unwrap_or("127.0.0.1:50052").parse()?;
    let service = CacheServiceServer::new(Nothing);
    Ok(Server::builder().serve(address, service).await?)
}
