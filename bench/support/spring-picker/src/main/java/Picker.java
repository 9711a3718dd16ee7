import java.net.URI;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Scanner;
import java.util.stream.IntStream;
import org.springframework.cloud.client.DefaultServiceInstance;
import org.springframework.cloud.client.ServiceInstance;
import org.springframework.cloud.client.loadbalancer.*;
import org.springframework.cloud.loadbalancer.config.LoadBalancerZoneConfig;
import org.springframework.cloud.loadbalancer.core.*;
import org.springframework.cloud.loadbalancer.support.LoadBalancerClientFactory;
import org.springframework.cloud.loadbalancer.support.ServiceInstanceListSuppliers;
import org.springframework.http.HttpHeaders;
import org.springframework.http.HttpMethod;

/** Reads a number of picks from each line of input, makes them, and prints the nanoseconds that one took. */
public class Picker {
  public static void main(String[] args) {
    ServiceInstance[] fleet = IntStream.range(0, Integer.parseInt(args[0]))
        .mapToObj(i -> new DefaultServiceInstance("i" + i, "orders", "127.0.1.1", 10000 + i, false,
            Map.of("hint", i % 10 == 0 ? "v2" : "v1", "zone", "dc" + i % 3)))
        .toArray(ServiceInstance[]::new);
    var properties = new LoadBalancerClientsProperties();
    var factory = new LoadBalancerClientFactory(properties) {
      @Override
      public LoadBalancerProperties getProperties(String serviceId) {
        return properties;
      }
    };
    // A fixed list costs less than Spring's cache would.
    var zoned = new ZonePreferenceServiceInstanceListSupplier(
        ServiceInstanceListSuppliers.from("orders", fleet), new LoadBalancerZoneConfig("dc0"), factory);
    ServiceInstanceListSupplier hinted = new HintBasedServiceInstanceListSupplier(zoned, factory);
    var balancer = new RoundRobinLoadBalancer(new SimpleObjectProvider<>(hinted), "orders");
    var requests = List.of(request("v1"), request("v2"));

    var input = new Scanner(System.in);
    while (input.hasNextInt()) {
      int picks = input.nextInt();
      ServiceInstance last = null;
      long start = System.nanoTime();
      for (int pick = 1; pick <= picks; pick++) last = balancer.choose(requests.get(pick & 1)).block().getServer();
      long elapsed = System.nanoTime() - start;
      if (!last.getMetadata().equals(Map.of("hint", "v1", "zone", "dc0"))) throw new IllegalStateException("wrong pick");
      System.out.println("cost " + (double) elapsed / picks);
    }
  }

  private static Request<RequestDataContext> request(String hint) {
    var headers = new HttpHeaders();
    headers.add("X-SC-LB-Hint", hint);
    var data = new RequestData(HttpMethod.GET, URI.create("http://orders/"), headers, null, new HashMap<>());
    return new DefaultRequest<>(new RequestDataContext(data));
  }
}
